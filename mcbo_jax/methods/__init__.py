"""`Method`, and a folder for each built-in method. Private: import them from `mcbo_jax`."""
