"""A step in one variable."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from mcbo_jax.core.types import Number, Positions, Trials
from mcbo_jax.methods.auto.operators.base import Draws, Operator, Outcome, Parents, choose, logistic
from mcbo_jax.methods.auto.state import Population
from mcbo_jax.methods.context import Facts
from mcbo_jax.xla.arrays import across, running
from mcbo_jax.xla.platform import stored

_OCTAVES = 12


class Strides(NamedTuple):
    """The lengths that paid off, one for each octave below the width of the box.

    So the many short steps that polish a point do not crowd out the rare long one that left a local front.
    """

    lengths: Array  # in widths of the box, or 0
    gains: Array


@dataclasses.dataclass(frozen=True)
class Mutation(Operator[Strides]):
    """Y_j = X_j + r (width of the box), for one variable j.

    r is mostly of a random size, and now and then as small as rounding. Otherwise it is a length that paid
    off before: ripples tend to repeat, and the length that left one local front leaves the next one too.
    """

    prior: float = 8.0
    floor: float = 0.5
    depth: float = 3.0  # most steps are up to exp(depth) times smaller than half the box
    deep_rate: float = 0.04
    recall_rate: float = 0.5
    gap_rate: float = 0.15  # the chance of a step about as long as the gap to a partner

    def suits(self, problem: Facts) -> bool:
        return bool(problem.is_ordered.any())

    def init(self, population: Population) -> Strides:
        return Strides(*jnp.zeros((2, _OCTAVES), population.facts.dtype))

    def share(self, state: Strides, population: Population, success: Array, best_gain: Array) -> Number:
        """Its share, whose floor falls over time: what mutation alone can solve, it solves early on."""
        if not population.facts.is_real.any():
            return super().share(state, population, success, best_gain)
        return self.prior * (self.floor / population.maturity + success)

    def propose(self, state: Strides, population: Population, parents: Parents, draws: Draws) -> Positions:
        box, deepest = population.box, -2 * np.log(np.finfo(parents.x.dtype).eps)
        depth = jnp.where(draws.variant < self.deep_rate, deepest * draws.size, self.depth * draws.size**2)
        anew = population.sigma / 2 * jnp.exp(-depth)[:, None] * logistic(draws.slot)
        stride = draw_strides(state, draws.size)
        again = jnp.where(draws.slot < 0.5, -stride, stride)[:, None]
        recalls = (draws.variant > 1 - self.recall_rate) & (stride > 0)
        chances = (population.facts.is_ordered & (box.lower < box.upper)) * population.influence
        before, spot = running(jnp.sum, chances, 0), draws.place[:, None] * chances.sum()
        changed = (before < spot) & (spot <= before + chances)
        step = jnp.where(recalls[:, None], again, anew) * box.widths
        if population.facts.n_constraints:  # a narrow feasible set needs steps that shrink with the swarm
            gap = (parents.a - parents.x) * (0.5 + logistic(draws.slot))
            step = jnp.where((draws.part < self.gap_rate)[:, None] & (gap != 0), gap, step)
        return jnp.where(changed, parents.x + step, parents.x)

    def update(self, state: Strides, population: Population, trials: Trials, outcome: Outcome) -> Strides:
        """Remember the steps that worsened no objective. The others only move along the front."""
        lengths = (jnp.abs(outcome.points.x - trials.parent_x) / population.box.widths).sum(axis=1)
        counts = outcome.own & across(jnp.logical_and, outcome.points.f <= outcome.parent_f)
        return record_strides(state, *stored((lengths, jnp.where(counts, outcome.gain, 0))))


def record_strides(strides: Strides, lengths: Array, gains: Array) -> Strides:
    """Record the lengths of these steps. Only those with a positive gain count."""
    top = (0.5 ** np.arange(_OCTAVES)).astype(lengths.dtype)[:, None]
    counts = (gains > 0) & (lengths <= top) & (lengths > top / 2)
    found = jnp.where(counts, lengths, 0).max(axis=1)
    earned = jnp.where(counts, jnp.sqrt(jnp.clip(gains, 0, 1)), 0).sum(axis=1)
    return Strides(jnp.where(found > 0, found, strides.lengths), strides.gains + earned)


def draw_strides(strides: Strides, uniform: Array) -> Array:
    """A length for each draw, more often one whose octave gained much. 0 while none is known."""
    shares = (strides.lengths > 0) * (0.2 + strides.gains / (strides.gains.max() + 1e-30))
    return strides.lengths[choose(shares, uniform)]
