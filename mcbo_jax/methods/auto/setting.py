"""What stays the same through a step of `AutoMCBO`."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from mcbo_jax.core.types import Indices, Number
from mcbo_jax.methods.auto import moves, shares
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
        priors = shares.table(self.recipe, self.design.moves, self.design.facts.dtype)
        if self.design.real.any():  # what mutation alone can solve, it has solved early on
            late = 1 + self.context.step.astype(self.design.facts.dtype) / self.recipe.settling
            powers = np.array(
                [{"mutation": -1, "swarm": 1}.get(name, 0) for name in self.design.moves], np.float32
            )
            return priors._replace(floor=priors.floor * jnp.minimum(late**2, 5) ** powers)
        for_reals = np.isin(self.design.moves, list(moves.MOVES))
        return priors._replace(floor=priors.floor * jnp.where(for_reals, self.recipe.discrete_floor, 1))

    @property
    def offset(self) -> Number:
        """An offset bends the meaning of a weight, so the user's own get next to none.

        Under noise no weights roam, and a large one spreads the fixed ones more evenly over a bent front.
        """
        if self.own_weights:
            return 1e-3
        return self.recipe.noisy_offset if self.design.facts.noisy else self.recipe.offset

    def scout_near(self, agents: Indices) -> Indices:
        """Scouts draw their partners from each other, or the far, feasible agents would keep their steps
        coarse.
        """
        every = self.recipe.scouts
        return agents // every % max(self.design.n_fixed // every, 1) * every + every - 1

    def subproblems(self, state: AutoState) -> Subproblems:
        facts, every, scouts = self.design.facts, self.recipe.scouts, None
        if facts.n_constraints and every and self.design.real.any() and not (self.own_weights or facts.noisy):
            rows = np.arange(facts.n_agents)
            scouts = jnp.asarray((rows < self.design.n_fixed) & (rows % every == every - 1))
        augment = self.recipe.augment_at(facts.n_objectives)
        if facts.noisy and not self.own_weights:
            augment = jnp.maximum(augment, self.recipe.noisy_augment)
        directions = state.neighbourhoods.directions
        return Subproblems(state.normalization, directions, self.offset, augment, state.epsilon_level, scouts)
