"""A search around the best point of each objective."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from mcbo_jax.core.types import Positions, Trials
from mcbo_jax.methods.auto.operators.base import Draws, Operator, Outcome, Parents, logistic
from mcbo_jax.methods.auto.state import Population
from mcbo_jax.methods.context import Facts


class Trail(NamedTuple):
    ends: Positions
    lengths: Array  # of the last step that moved each, in widths of the box


@dataclasses.dataclass(frozen=True)
class Ends(Operator[Trail]):
    """Y = E + r (X_a - E) + r' B (width of the box) in a few variables, where E is best in one objective.

    Where an objective spans many decades, its last digits are too small a part of the front's extent for any
    sub-problem to see. The archive compares them directly, and this operator keeps improving them. Most of
    its steps are about as long as the last one that did, so they shrink as far as the end needs.
    """

    prior: float = 2.0

    def suits(self, problem: Facts) -> bool:
        return bool(problem.is_real.any()) and problem.n_objectives == 2 and not problem.noisy

    def init(self, population: Population) -> Trail:
        ends = population.archive.extremes.x
        return Trail(ends, jnp.full(len(ends), 0.1, ends.dtype))

    def propose(self, state: Trail, population: Population, parents: Parents, draws: Draws) -> Positions:
        facts, is_first = population.facts, draws.slot < 0.5
        end = jnp.where(is_first[:, None], state.ends[0], state.ends[1])
        size = jnp.exp(-6 * draws.size**2)
        away = size[:, None] * logistic(draws.place) * (parents.a - end)
        last = jnp.where(is_first, state.lengths[0], state.lengths[1])
        anew = jnp.minimum(size, last ** (draws.size**2)) / 3  # of any size down to that of the last
        length = jnp.where(draws.variant < 0.5, anew, last * jnp.exp(2 - 5 * draws.size))[:, None]
        aside = (draws.coins < 1.5 / facts.n_variables) * draws.normal * length * population.box.widths
        return end + facts.is_ordered * population.sigma * jnp.where(
            (draws.variant < 0.25)[:, None], away, aside
        )

    def update(self, state: Trail, population: Population, trials: Trials, outcome: Outcome) -> Trail:
        ends = population.archive.extremes.x
        moved = (jnp.abs(ends - state.ends) / population.box.widths).max(axis=1)
        return Trail(ends, jnp.where(moved > 0, moved, state.lengths))
