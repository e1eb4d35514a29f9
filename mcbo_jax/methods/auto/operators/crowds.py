"""Swarms of hundreds, for runs with thousands of agents.

The consensus of so many members averages over the ripples of a rugged problem, and follows the trend beneath
them. Such a swarm gains nothing until it has nearly converged, so it cannot earn its rows, and claims them.
"""

import dataclasses
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mcbo_jax.core.types import Mask, Number, Trials
from mcbo_jax.methods.auto.operators.base import Outcome
from mcbo_jax.methods.auto.operators.covariance import Covariance, Swarms
from mcbo_jax.methods.auto.state import Population
from mcbo_jax.methods.context import Facts
from mcbo_jax.xla.streams import AutoStream

_LEAST_AGENTS = 1000
_MEMBERS, _MOST_SWARMS = 1000, 8


@dataclasses.dataclass(frozen=True)
class Crowds(Covariance):
    """`Covariance`, on every fourth row.

    Each swarm has a whole generation in each step, and always starts wide. Among ripples the ranks are mostly
    chance, so the covariance is learned slowly, and the step size is held below first_step cooling^age.
    """

    prior: float = 0.0
    smoothing: float = 1.0  # it never ceases to take the problem for a rugged one
    cooling: float = 0.975

    haste: ClassVar[float] = 0.4
    stream: ClassVar[int] = AutoStream.CROWDS
    stride: ClassVar[int] = 4
    least_share: ClassVar[float] = 0.0

    def suits(self, problem: Facts) -> bool:
        is_large = problem.n_trials >= _LEAST_AGENTS
        return super().suits(problem) and is_large and not (problem.noisy or problem.surrogate)

    def blocks(self, problem: Facts) -> tuple[int, int]:
        rows = problem.n_trials // self.stride
        return int(np.clip(rows // _MEMBERS, 1, _MOST_SWARMS)), min(rows, _MEMBERS)

    def explorers(self, n: int) -> Array:
        return jnp.ones(n, bool)

    def share(self, state: Swarms, population: Population, success: Array, best_gain: Array) -> Number:
        return 0 * success

    def claims(self, state: Swarms, population: Population) -> Mask:
        rows = lax.iota(np.int32, population.facts.n_trials)
        return (rows % self.stride == 0) & (rows < self.places(population.facts)) & (state.population[0] > 0)

    def update(self, state: Swarms, population: Population, trials: Trials, outcome: Outcome) -> Swarms:
        state = super().update(state, population, trials, outcome)
        age = (population.context.step + 1 - state.started).astype(state.step_size.dtype)
        return state._replace(step_size=jnp.minimum(state.step_size, self.first_step * self.cooling**age))
