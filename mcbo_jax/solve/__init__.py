"""The loop and everything around it. Private: import from `mcbo_jax`."""
