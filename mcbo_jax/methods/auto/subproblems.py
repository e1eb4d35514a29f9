"""Each agent's sub-problem: G(u) = max_k u_k / direction_k + augment * sum_k u_k, in normalized units."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from mcbo_jax.core.curve import direction
from mcbo_jax.core.feasibility import has_failed, relaxed
from mcbo_jax.core.normalization import Normalization
from mcbo_jax.core.types import Indices, Mask, Number, Objectives, Violations
from mcbo_jax.xla.arrays import fold, row_sums


class Subproblems(NamedTuple):
    normalization: Normalization
    directions: Array
    offset: Number
    augment: Number  # against points that are only weakly optimal
    epsilon_level: Array | None
    scouts: Mask | None  # the agents that ignore the constraints, and so cross infeasible regions

    def units(self, f: Objectives) -> Objectives:
        return self.normalization.units(f) + self.offset

    def direction_of(self, u: Objectives) -> Array:
        return direction(jnp.maximum(u, self.offset))

    def value(self, u: Objectives, problems: Indices) -> Array:
        """G of each point, for the sub-problems in its column of `problems`."""
        largest = fold(jnp.maximum, lambda own, v: own * v[problems], u.T, 1 / self.directions.T)
        return largest + self.augment * row_sums(u)[:, 0]

    def violation(self, violation: Violations, problems: Indices) -> Violations:
        """As those sub-problems see it."""
        seen = jnp.broadcast_to(relaxed(violation, self.epsilon_level), problems.shape)
        return seen if self.scouts is None else jnp.where(self.scouts[problems] & ~has_failed(seen), 0, seen)
