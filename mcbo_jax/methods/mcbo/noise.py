"""The diffusion terms of the paper, from the pull c - X and standard normal draws."""

from mcbo_jax.core.types import Positions
from mcbo_jax.xla.arrays import length


def anisotropic(pull: Positions, draws: Positions) -> Positions:
    return pull * draws


def isotropic(pull: Positions, draws: Positions) -> Positions:
    return length(pull) * draws


NOISES = {"anisotropic": anisotropic, "isotropic": isotropic}
