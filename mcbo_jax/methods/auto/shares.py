"""Each move earns its share of the proposals by its recent gains."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mcbo_jax.core.types import Indices, Mask, Number
from mcbo_jax.methods.auto.recipe import Recipe, Share


class Credit(NamedTuple):
    """For each move, with the past fading."""

    gains: Array
    trials: Array


def table(recipe: Recipe, moves: tuple[str, ...], dtype: np.dtype) -> Share:
    """With an entry for each move in every field."""
    return Share(*jnp.array([recipe.shares[name] for name in moves], dtype).T)


def shares(recipe: Recipe, priors: Share, credit: Credit, promise: Array) -> Array:
    """A move with `promise` gains only after a long search. It gets more as the others cease to gain."""
    rate = credit.gains / (credit.trials + 1)
    earned = (rate / (rate.max() + 1e-6) + 1e-30) ** recipe.adaptation
    return priors.prior * (priors.floor + earned) + recipe.promise * promise / (
        1 + rate.max() / recipe.stagnation
    )


def gathered(shares: Array, batches: Number, draws: Array) -> tuple[Mask, Array]:
    """Which moves have a turn in this step, and the shares that follow.

    Some moves cost as much for one proposal as for many. One whose share is below its batch skips steps, and
    makes up for that in the others.
    """
    chances = jnp.minimum(shares / (batches * shares.sum() + 1e-30), 1)
    return draws < chances, jnp.where(draws < chances, shares / chances, 0)


def choose(shares: Array, draws: Array) -> Indices:
    """An index for each uniform draw, with chances in proportion to the shares."""
    edges = (np.tri(len(shares), dtype=bool) * shares).sum(axis=1)
    return (draws * edges[-1] > edges[:-1, None]).sum(axis=0, dtype=np.int32)


def credited(recipe: Recipe, credit: Credit, kinds: Indices, gains: Array) -> Credit:
    made = (kinds == lax.iota(np.int32, len(credit.gains))[:, None]).astype(gains.dtype)
    earned = (made * jnp.clip(gains, 0, 1) ** recipe.power).sum(axis=1)
    kept = 1 - recipe.forgetting
    return Credit(kept * credit.gains + earned, kept * credit.trials + made.sum(axis=1))
