"""The diffusion terms of the paper, from the pull c - X and standard normal draws."""

import jax.numpy as jnp
from jax import Array


def length(z: Array) -> Array:
    """The Euclidean norm of each row, with derivative 0 at 0."""
    squared = (z**2).sum(axis=-1, keepdims=True)
    return jnp.where(squared > 0, jnp.sqrt(jnp.where(squared > 0, squared, 1)), 0)


def anisotropic(pull: Array, draws: Array) -> Array:
    return pull * draws


def isotropic(pull: Array, draws: Array) -> Array:
    return length(pull) * draws


NOISES = {"anisotropic": anisotropic, "isotropic": isotropic}
