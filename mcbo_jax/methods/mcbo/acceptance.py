"""Whether an agent takes its proposal, from the `gain` G(X, w) - G(Y, w) and the violations."""

import jax
import jax.numpy as jnp
from jax import Array


def heaviside(gain: Array, width: Array) -> Array:
    """(1 + tanh(gain / width)) / 2: the share of the step that is taken."""
    return jax.nn.sigmoid(2 * gain / width)


def metropolis(gain: Array, temperature: Array, draws: Array) -> Array:
    """Take every gain, and a loss with probability exp(-loss / temperature). Greedy at temperature 0."""
    return gain > temperature * jnp.log(draws)


def feasibility_first(verdict: Array, old: Array, new: Array) -> Array:
    """Deb's rule: `verdict` decides between two feasible points, and otherwise the violation does."""
    return jnp.where((old == 0) & (new == 0), verdict, (new <= old).astype(verdict.dtype))
