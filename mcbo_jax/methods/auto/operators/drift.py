"""The paper's drift toward a consensus point."""

import dataclasses

import jax.numpy as jnp

from mcbo_jax.core.types import Positions
from mcbo_jax.methods.auto.operators.base import Draws, Operator, Parents, logistic
from mcbo_jax.methods.auto.state import Population
from mcbo_jax.methods.context import Facts


@dataclasses.dataclass(frozen=True)
class Drift(Operator[None]):
    """Y = X + scale (lam (c - X) + sigma (1 + L / 4) (X_a - X_b)), with L a logistic draw.

    This is the step of M-CBO, with the gap between two neighbours as the size of the noise. The paper's
    c - X would vanish once an agent is its own consensus.
    """

    prior: float = 8.0
    floor: float = 0.05
    scale: float = 0.625
    is_local: bool = True

    def suits(self, problem: Facts) -> bool:
        return bool(problem.is_ordered.any())

    def propose(self, state: None, population: Population, parents: Parents, draws: Draws) -> Positions:
        drift = population.lam * (parents.consensus - parents.x)
        noise = population.sigma * (1 + logistic(draws.size) / 4) * (parents.a - parents.b_recent)
        return jnp.where(population.facts.is_ordered, parents.x + self.scale * (drift + noise), parents.x)
