"""The two inputs of every kernel function: the `Plan`, which is static, and the `Setup`, which is numbers."""

import dataclasses
from collections.abc import Hashable
from typing import Any, NamedTuple, Protocol

import numpy as np
from jax import Array
from jaxtyping import Float

from mcbo_jax.kernel.sharding import ColumnSharding
from mcbo_jax.methods.base import Method, ReviewSchedule
from mcbo_jax.methods.context import Facts
from mcbo_jax.problem.box import Box
from mcbo_jax.problem.evaluation import Values
from mcbo_jax.problem.objective import Objective
from mcbo_jax.problem.problem import objective_signs
from mcbo_jax.problem.shapes import KeyWords, PerObjective, Positions, Scalar, Weights
from mcbo_jax.xla.compiler import Effort
from mcbo_jax.xla.traces import Traced
from mcbo_jax.xla.tracing import AnyArray, PyTree


@dataclasses.dataclass(frozen=True)
class Plan:
    """What shapes a program. With the structure of the `Setup`, it identifies the compiled programs."""

    facts: Facts  # the part that methods see
    maximize: tuple[int, ...] = ()
    n_first: int = 0  # the points that are evaluated before the first step
    proposals: int = 0  # the points that a step evaluates
    jacobians: int = 0  # the derivatives of the objective that a step takes
    features: tuple[str, ...] = ()  # see `Method.supported_features`
    any_order: bool = False  # whether the method learns through `tell_trials`
    reviews: ReviewSchedule | None = None
    effort: Effort = Effort.FULL  # that a CPU's compiler should spend on the method
    platform: str | None = None  # None under a caller's transformation, which may be lowered for any
    shards: int = 1  # over how many devices the agents are spread
    columns: ColumnSharding | None = None  # if those devices share the state too
    unrolled: bool = False  # whether the loop is differentiated step by step
    forward_only: bool = False  # whether a smooth objective has no reverse mode
    content: Hashable = None  # the trace of a user's own method, and of derivative rules that are in use

    def replace(self, **changes: Any) -> "Plan":
        return dataclasses.replace(self, **changes)

    def signs(self, m: int) -> np.ndarray:
        """-1 for each objective to maximize, and 1 for the others."""
        return objective_signs(self.maximize, None, m).astype(self.facts.dtype)


class Evaluator(Protocol):
    """The user's objective as a pure function of flat points. `keys` has a row of key data for each point."""

    @property
    def like(self) -> Values: ...

    def __call__(self, x: Positions, keys: KeyWords | None = None, /) -> Values: ...


class Setup(NamedTuple):
    """The inputs of the programs, so changing one compiles nothing."""

    method: Method
    box: Box
    tolerance: Float[Array, "..."]  # of the equalities
    objective: Evaluator | None = None  # None if the points are evaluated between `ask` and `tell`
    x0: AnyArray | None = None
    f0: Values | None = None
    weights: Weights | None = None
    preference: PerObjective | None = None
    tol: Scalar | None = None
    allowed: Traced | None = None  # the user's rule, unless Python applies it
    invariants: PyTree = None  # inside a loop; see `Method._loop_invariants`


class Varied(NamedTuple):
    """The numbers of a `Setup` that may differ between its runs."""

    method: Method
    arguments: dict[int, AnyArray]  # of the objective, by their places

    @classmethod
    def of(cls, setup: Setup, places: tuple[int, ...]) -> "Varied":
        if not isinstance(setup.objective, Objective):
            return cls(setup.method, {})
        return cls(setup.method, {k: setup.objective.traces[0].arguments[k] for k in places})

    def within(self, setup: Setup) -> Setup:
        if self.arguments and isinstance(setup.objective, Objective):
            setup = setup._replace(objective=setup.objective.with_arguments(self.arguments))
        return setup._replace(method=self.method)


def without_objective(plan: Plan, setup: Setup) -> Setup:
    """What the method's own steps read, so that their programs serve any objective and any `x0`.

    The objective stays if the method differentiates it.
    """
    return setup._replace(x0=None, f0=None, objective=setup.objective if plan.jacobians else None)
