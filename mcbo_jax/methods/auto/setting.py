"""What stays the same through a step of `AutoMCBO`."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from mcbo_jax.core.types import Number
from mcbo_jax.methods.auto import shares
from mcbo_jax.methods.auto.design import Design
from mcbo_jax.methods.auto.recipe import Recipe, Share
from mcbo_jax.methods.auto.state import AutoState
from mcbo_jax.methods.auto.subproblems import Subproblems
from mcbo_jax.methods.context import Context


class Setting(NamedTuple):
    alpha: Number
    lam: Number
    sigma: Number
    recipe: Recipe
    design: Design
    context: Context
    own_weights: bool

    @property
    def priors(self) -> Share:
        return shares.table(self.recipe, self.design.moves, self.design.facts.dtype)

    @property
    def offset(self) -> Number:
        """An offset bends the meaning of a weight, so the user's own get next to none."""
        return 1e-3 if self.own_weights else self.recipe.offset

    def subproblems(self, state: AutoState) -> Subproblems:
        facts, every, scouts = self.design.facts, self.recipe.scouts, None
        if facts.n_constraints and every and not (self.own_weights or facts.noisy):
            rows = np.arange(facts.n_agents)
            scouts = jnp.asarray((rows < self.design.n_fixed) & (rows % every == every - 1))
        augment = self.recipe.augment_at(facts.n_objectives)
        directions = state.neighbourhoods.directions
        return Subproblems(state.normalization, directions, self.offset, augment, state.epsilon_level, scouts)
