"""The default method and its parts. Private: import it from `mcbo_jax`."""

from mcbo_jax.methods.auto import hooks  # noqa: F401  (it registers them)
