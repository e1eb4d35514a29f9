"""A search around the best point of each objective."""

import dataclasses

import jax.numpy as jnp

from mcbo_jax.core.types import Positions
from mcbo_jax.methods.auto.operators.base import (
    Draws,
    Operator,
    Parents,
    logistic,
)
from mcbo_jax.methods.auto.state import Population
from mcbo_jax.methods.context import Facts


@dataclasses.dataclass(frozen=True)
class Ends(Operator[None]):
    """Y = E + r (X_a - E) + r' B (width of the box) in a few variables, where E is best in one objective.

    Where an objective spans many decades, its last digits are too small a part of the front's extent for any
    sub-problem to see. The archive compares them directly, and this operator keeps improving them.
    """

    prior: float = 1.0
    floor: float = 0.4

    def suits(self, problem: Facts) -> bool:
        return bool(problem.is_real.any()) and problem.n_objectives == 2 and not problem.noisy

    def propose(self, state: None, population: Population, parents: Parents, draws: Draws) -> Positions:
        extremes, facts = population.archive.extremes.x, population.facts
        end = jnp.where((draws.slot < 0.5)[:, None], extremes[0], extremes[1])
        size = population.sigma * jnp.exp(-6 * draws.size**2)[:, None]
        away = logistic(draws.place) * (parents.a - end)
        aside = (draws.coins < 1.5 / facts.n_variables) * draws.normal * population.box.widths / 3
        return end + facts.is_ordered * size * jnp.where((draws.variant < 0.3)[:, None], away, aside)
