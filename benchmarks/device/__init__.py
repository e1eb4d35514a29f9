"""`python -m benchmarks device`: a few timings on whatever device JAX finds, which need only the package."""
