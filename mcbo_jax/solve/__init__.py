"""The front doors, which check a request and share one driver. Private: import them from `mcbo_jax`."""
