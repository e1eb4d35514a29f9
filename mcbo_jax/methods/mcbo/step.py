"""The algorithm of the paper. Everything else in this folder wraps it."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from mcbo_jax.core.types import Number, Objectives, Positions, Weights


class Dynamics(NamedTuple):
    """The paper's parameters at one step, and its two exchangeable parts."""

    alpha: Array
    lam: Array
    sigma: Array
    dt: Number
    consensus: Callable[[Positions, Objectives, Weights, Array], Positions]
    noise: Callable[[Positions, Positions], Positions]


def propose(
    dynamics: Dynamics, x: Positions, weights: Weights, voters: tuple[Positions, Objectives], draws: Positions
) -> Positions:
    """One Euler-Maruyama step toward each agent's consensus point.

    c_i = sum_j softmax_j(-alpha G(X_j, w_i)) X_j
    Y_i = X_i + lam dt (c_i - X_i) + sigma sqrt(dt) D(c_i - X_i) B_i

    In the paper, the voters are all the agents, and `draws` are the standard normal B.
    """
    pull = dynamics.consensus(*voters, weights, dynamics.alpha) - x
    drift = dynamics.lam * dynamics.dt * pull
    diffusion = dynamics.sigma * jnp.sqrt(dynamics.dt) * dynamics.noise(pull, draws)
    return x + drift + diffusion
