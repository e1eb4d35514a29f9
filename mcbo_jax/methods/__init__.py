"""The methods, put together from `core`. Private: import them from `mcbo_jax`."""
