"""The mutation of differential evolution."""

import dataclasses

import jax.numpy as jnp

from mcbo_jax.core.types import Positions
from mcbo_jax.methods.auto.operators.base import Draws, Operator, Parents, logistic
from mcbo_jax.methods.auto.state import Population
from mcbo_jax.methods.context import Facts


@dataclasses.dataclass(frozen=True)
class Differential(Operator[None]):
    """Y = X + sigma scale (1 + L) (X_a - X_b), with L a logistic draw. It follows curved Pareto sets.

    Storn and Price (1997). As in JADE (Zhang and Sanderson, 2009), X_b is a recent point that is no agent.
    Half of the trials take the step in all variables, and the others in a random few.
    """

    scale: float = 0.75

    def suits(self, problem: Facts) -> bool:
        return bool(problem.is_ordered.any())

    def propose(self, state: None, population: Population, parents: Parents, draws: Draws) -> Positions:
        facts = population.facts
        step = population.sigma * self.scale * (1 + logistic(draws.size)) * (parents.a - parents.b_recent)
        rate = jnp.where(draws.part < 0.5, jnp.maximum(draws.place**2 / 2, 1.5 / facts.n_variables), 1)
        return jnp.where(facts.is_ordered & (draws.coins < rate[:, None]), parents.x + step, parents.x)
