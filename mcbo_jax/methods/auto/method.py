"""The default method."""

import dataclasses
from typing import ClassVar

from mcbo_jax.core.types import Number, Points, Positions
from mcbo_jax.methods.auto import discrete, learning, proposals, review
from mcbo_jax.methods.auto.design import Design, design_for
from mcbo_jax.methods.auto.recipe import Recipe
from mcbo_jax.methods.auto.setting import Setting
from mcbo_jax.methods.auto.state import AutoState
from mcbo_jax.methods.base import Method
from mcbo_jax.methods.context import Context, Facts
from mcbo_jax.methods.tuning import Review
from mcbo_jax.model import checks
from mcbo_jax.xla.platform import when

_FIRST_REVIEW = 4  # early, since the first sample tells little of the front's extent


@dataclasses.dataclass(frozen=True)
class AutoMCBO(Method[AutoState]):
    """A consensus method that needs no tuning, whatever the signs, scales and shapes of the objectives.

    >>> AutoMCBO(models=True)  # for a JAX objective that is dear
    AutoMCBO(alpha=5.0, lam=1.0, sigma=1.0, models=True)

    Each agent keeps the best point that was ever offered to its sub-problem. Proposals come from a drift
    toward the consensus of a small batch, from swarms that learn a covariance, from local models and from
    mutations, each in proportion to its gains. The N returned points are picked from an archive of
    non-dominated ones.

    Args:
        alpha: the sharpness of the consensus, in units of the mean gap within a batch.
        lam, sigma: factors on the drift and on the noise of the moves.
        models: whether to fit local models, which take about a millisecond a step and save evaluations. By
            default, constraints are always modelled, and objectives if they are host or noisy ones.
    """

    alpha: Number = 5.0
    lam: Number = 1.0
    sigma: Number = 1.0
    models: bool | None = None

    _recipe: ClassVar[Recipe] = Recipe()

    def __post_init__(self) -> None:
        checks.number("alpha", self.alpha, finite=False)
        checks.number("lam", self.lam)
        checks.number("sigma", self.sigma)
        if not isinstance(self.models, bool | None):
            raise TypeError(f"models must be True, False or None, got {self.models!r}.")

    def start(self, sample: Points, context: Context) -> AutoState:
        return review.first_state(setting(self, context, context.given_weights is not None), sample)

    def ask(self, state: AutoState, context: Context) -> Positions:
        return proposals.propose(setting(self, context, state.weights is not None), state)

    def tell(self, state: AutoState, new: Points, context: Context) -> AutoState:
        due = schedule(self).is_due(context.step + 1)
        return when(due, lambda state: _review(self, state, context), _tell(self, state, new, context))


def design(method: AutoMCBO, facts: Facts, own_weights: bool = False) -> Design:
    return design_for(facts, method.models, method._recipe.roaming, method._recipe.period, own_weights)


def setting(method: AutoMCBO, context: Context, own_weights: bool) -> Setting:
    parts = design(method, context.facts, own_weights)
    return Setting(method.alpha, method.lam, method.sigma, method._recipe, parts, context, own_weights)


def schedule(method: AutoMCBO) -> Review:
    period = method._recipe.period
    return Review(_tell, _review, period, _FIRST_REVIEW % period)


def _tell(method: AutoMCBO, state: AutoState, new: Points, context: Context) -> AutoState:
    new = new._replace(x=discrete.snapped(new.x, context.facts.discrete))
    return learning.learn(setting(method, context, state.weights is not None), state, new)


def _review(method: AutoMCBO, state: AutoState, context: Context) -> AutoState:
    return review.review(setting(method, context, state.weights is not None), state)
