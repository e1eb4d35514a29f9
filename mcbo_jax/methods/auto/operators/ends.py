"""A search around the best point of each objective."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from mcbo_jax.core.types import Positions, Trials
from mcbo_jax.methods.auto.operators.base import Draws, Operator, Outcome, Parents, logistic
from mcbo_jax.methods.auto.state import Population
from mcbo_jax.methods.context import Facts

_MOST_COUNTED = 50  # trials of one step, so that a large population skips no length


class Trail(NamedTuple):
    ends: Positions
    lengths: Array  # of the usual step from each, in widths of the box


@dataclasses.dataclass(frozen=True)
class Ends(Operator[Trail]):
    """Y = E + r (X_a - E) + r' B (width of the box) in a few variables, where E is best in one objective.

    Where an objective spans many decades, its last digits are too small a part of the front's extent for any
    sub-problem to see. The archive compares them directly, and this operator keeps improving them. Their
    usual length grows with a step that moves the end, and shrinks with every trial. It must not follow a
    short step down: half of all very short steps succeed, so it would collapse long before the end is
    reached.
    """

    prior: float = 2.0
    first_length: float = 0.1
    growth: float = 2.0  # the usual length is at least this many times the last move
    shrinkage: float = 0.96  # for each trial

    def suits(self, problem: Facts) -> bool:
        return bool(problem.is_real.any()) and problem.n_objectives == 2 and not problem.noisy

    def init(self, population: Population) -> Trail:
        ends = population.archive.extremes.x
        return Trail(ends, jnp.full(len(ends), self.first_length, ends.dtype))

    def propose(self, state: Trail, population: Population, parents: Parents, draws: Draws) -> Positions:
        facts, is_first = population.facts, draws.slot < 0.5
        end = jnp.where(is_first[:, None], state.ends[0], state.ends[1])
        size = jnp.exp(-6 * draws.size**2)
        away = size[:, None] * logistic(draws.place) * (parents.a - end)
        last = jnp.where(is_first, state.lengths[0], state.lengths[1])
        anew = jnp.minimum(size, last ** (draws.size**2)) / 3  # of any size down to the usual one
        length = jnp.where(draws.variant < 0.375, anew, last * jnp.exp(1 - 2.2 * draws.size))[:, None]
        changes = draws.coins <= jnp.maximum(1 / facts.n_variables, draws.coins.min(axis=1, keepdims=True))
        aside = changes * draws.normal * length * population.box.widths
        return end + facts.is_ordered * population.sigma * jnp.where(
            (draws.variant < 0.25)[:, None], away, aside
        )

    def update(self, state: Trail, population: Population, trials: Trials, outcome: Outcome) -> Trail:
        ends = population.archive.extremes.x
        moved = (jnp.abs(ends - state.ends) / population.box.widths).max(axis=1)
        trials_each = jnp.minimum(outcome.own.sum(dtype=moved.dtype) / 2, _MOST_COUNTED)
        lengths = jnp.maximum(
            jnp.minimum(self.growth * moved, 1), state.lengths * self.shrinkage**trials_each
        )
        # An end that no longer moves is searched anew, from long steps down.
        return Trail(ends, jnp.where(lengths < jnp.finfo(moved.dtype).eps ** 2, self.first_length, lengths))
