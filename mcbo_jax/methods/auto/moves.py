"""The moves that any agent can make by itself.

Each gives a proposal Y for every row, and one is kept for each.

X is the agent's point, c the Gibbs consensus of a batch of three, X_a and X_b two partners, and B normal
draws.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from mcbo_jax.core.types import Box, Indices, Mask, Number, Positions
from mcbo_jax.methods.auto.merging import merged
from mcbo_jax.methods.auto.recipe import Recipe
from mcbo_jax.xla.arrays import running


class Dice(NamedTuple):
    """Uniform draws, one of each for every agent."""

    kind: Array
    local: Array
    first: Array  # these five pick the partners, and the batch
    second: Array
    third: Array
    fourth: Array
    fifth: Array
    size: Array
    past: Array
    slot: Array
    place: Array
    projection: Array


class Scene(NamedTuple):
    """What the moves of some agents draw on."""

    recipe: Recipe
    box: Box
    lam: Number
    sigma: Number
    dice: Dice
    coins: Array  # uniform, one for each variable
    draws: Positions  # B
    x: Positions
    pull: Positions  # c - X
    a: Positions
    b: Positions
    b_recently: Positions  # a proposal that agent b made lately
    donors: Positions
    stride: Array  # the length of a mutation that paid off, or 0
    chances: Array  # of each variable, to be mutated


def difference(s: Scene) -> Positions:
    """Y = X + 0.08 (c - X) + F (X_a - X_b), with F of any size and sign. This follows curved Pareto sets."""
    size = s.recipe.difference_size + s.recipe.difference_scatter * _logistic(s.dice.size)
    return (
        s.x + s.lam * s.recipe.difference_pull * s.pull + s.sigma * size * _gap(s, s.recipe.difference_past)
    )


def drift(s: Scene) -> Positions:
    """Y = X + 0.5 (c - X) + (0.6 + 0.06 B) (X_a - X_b): the paper's step, with noise that does not die."""
    size = (
        s.recipe.drift_size + s.recipe.drift_scatter * _logistic(s.dice.size) + s.recipe.drift_noise * s.draws
    )
    return s.x + s.lam * s.recipe.drift_pull * s.pull + s.sigma * size * _gap(s, 1)


def merge(s: Scene) -> Positions:
    """Y takes, for most variables, the value that gained most in the last step; see `merging`."""
    return jnp.where(s.coins < s.recipe.merge_fraction, merged(s.x, s.donors), s.x)


def mutation(s: Scene) -> Positions:
    """Y_j = X_j + r (width of the box), for one variable j.

    r is mostly of a random size, now and then down to rounding, and otherwise a length that paid off before.
    """
    recipe, dice = s.recipe, s.dice
    deepest = -2 * np.log(np.finfo(s.x.dtype).eps)
    depth = jnp.where(
        dice.past < recipe.mutation_deep, deepest * dice.size, recipe.mutation_range * dice.size**2
    )
    anew = s.sigma * recipe.mutation_size * jnp.exp(-depth)[:, None] * _logistic(dice.slot)
    again = jnp.where(dice.slot < 0.5, -s.stride, s.stride)[:, None] * (1 + recipe.stride_jitter * s.draws)
    recalls = (dice.past > 1 - recipe.stride_share) & (s.stride > 0)
    before = running(jnp.sum, s.chances, 0)
    spot = dice.place[:, None] * s.chances.sum()
    changed = (before < spot) & (spot <= before + s.chances)
    return jnp.where(changed, s.x + jnp.where(recalls[:, None], again, anew) * s.box.widths, s.x)


MOVES: dict[str, Callable[[Scene], Positions]] = {
    move.__name__: move for move in (difference, drift, merge, mutation)
}


def _gap(s: Scene, past: Number) -> Positions:
    return s.a - jnp.where((s.dice.past < past)[:, None], s.b_recently, s.b)


def _logistic(draws: Array) -> Array:
    """Uniform draws as a column of ones with variance 1, and tails a little heavier than normal."""
    return (3**0.5 / np.pi * jnp.log(draws / (1 - draws)))[:, None]


def below(limit: Array | int, draws: Array) -> Indices:
    """A whole number below the limit for each uniform draw."""
    return jnp.minimum((draws * limit).astype(np.int32), limit - 1).astype(np.int32)


def one_of(places: np.ndarray, draws: Array, d: int) -> Mask:
    """For each draw, a row in which one of these places is marked."""
    ranks = np.full(d, -1, np.int32)
    ranks[places] = np.arange(len(places))
    return ranks == below(len(places), draws)[:, None]


def partner(neighbours: Indices, own: Indices, local: Mask, draws: Array) -> Indices:
    """For each agent in `own`, one of its neighbours if `local`, and otherwise any agent."""
    n, k = neighbours.shape
    return jnp.where(local, neighbours[own, below(k, draws)], below(n, draws))


def batch_consensus(x: Array, values: Array, alpha: Number) -> Positions:
    """The Gibbs mean of each agent's own batch, along the first axis, with alpha in units of the batch's mean
    gap.
    """
    best = values.min(axis=0)
    gaps = jnp.where(values > best, values - best, 0)
    unit = jnp.where(jnp.isfinite(gaps), gaps, 0).mean(axis=0)
    masses = jnp.exp(-jnp.clip(alpha, 1e-30, 1e30) * (gaps / jnp.where(unit > 0, unit, 1)))
    masses /= masses.sum(axis=0)
    # Measured from one member, so that a coordinate on which all agree is kept to the last bit.
    return x[0] + sum(mass[:, None] * (member - x[0]) for mass, member in zip(masses[1:], x[1:]))


def confine(y: Positions, box: Box) -> Positions:
    """Clip to the box. Where it has no bound, stay small enough for differences not to overflow."""
    finite = jnp.finfo(y.dtype).max / 8
    return jnp.clip(y, jnp.maximum(box.lower, -finite), jnp.minimum(box.upper, finite))
