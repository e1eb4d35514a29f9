"""The published method and its options. Private: import them from `mcbo_jax`."""

from mcbo_jax.methods.mcbo import hooks  # noqa: F401  (it registers them)
