"""A step toward the mean of several neighbours."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from mcbo_jax.core.types import Number, Positions
from mcbo_jax.methods.auto.operators.base import Draws, Operator, Parents
from mcbo_jax.methods.auto.state import Population
from mcbo_jax.methods.context import Facts


@dataclasses.dataclass(frozen=True)
class Blend(Operator[None]):
    """Y = X + lam (M - X) / 2 + sigma scale (M - X_recent + B (X_a - X_b)), where M = (2 c + X_a + X_b) / 4.

    Early in a run, neighbours miss the Pareto set in unrelated directions, so their mean misses it by less,
    however the variables are coupled. The step from a recent point to M goes on the way that they are moving.
    """

    floor: float = 0.02  # low, since blending alone would make the agents collapse
    scale: float = 0.125
    is_local: bool = True

    def suits(self, problem: Facts) -> bool:
        return bool(problem.is_real.any())

    def share(self, state: None, population: Population, success: Array, best_gain: Array) -> Number:
        """Its share, which falls over time: late in a run, small gains use up the spread of the agents."""
        return super().share(state, population, success, best_gain) / population.maturity**2

    def propose(self, state: None, population: Population, parents: Parents, draws: Draws) -> Positions:
        mean = parents.consensus + (parents.a - parents.consensus + (parents.b - parents.consensus)) / 4
        spread = mean - parents.b_recent + draws.normal * (parents.a - parents.b)
        y = parents.x + population.lam * (mean - parents.x) / 2 + population.sigma * self.scale * spread
        return jnp.where(population.facts.is_ordered, y, parents.x)
