"""A request, split into what shapes a program and what is merely its input."""

import dataclasses
import math
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
from jax import Array
from jax.sharding import Mesh, Sharding

from mcbo_jax.core.types import Box
from mcbo_jax.engine.columnwise import Columns
from mcbo_jax.engine.devices import device_of
from mcbo_jax.methods.base import Method
from mcbo_jax.methods.context import Facts
from mcbo_jax.methods.tuning import Traits
from mcbo_jax.model.arguments import Arguments
from mcbo_jax.model.evaluation import Values
from mcbo_jax.model.host import Callback
from mcbo_jax.model.layout import Layout
from mcbo_jax.model.objective import Objective
from mcbo_jax.model.problem import Problem, objective_signs
from mcbo_jax.xla.compiler import Effort
from mcbo_jax.xla.placement import Device
from mcbo_jax.xla.traces import Traced
from mcbo_jax.xla.tracing import PyTree

MOST_STEPS = 2**31 - 64
_MOST_FOR_QUICK = 128  # with more variables, kernels are large enough to be worth the compiler's full effort


@dataclasses.dataclass(frozen=True)
class Plan:
    """The static part of a job. With the structure of the `Setup`, it identifies the compiled programs."""

    facts: Facts
    traits: Traits
    n_first: int  # the points that are evaluated before the first step
    maximize: tuple[int, ...]
    names: tuple[str, ...] | None = dataclasses.field(compare=False)  # they shape no program
    platform: str | None = None  # None under a caller's transformation, which may be lowered for any
    shards: int = 1  # over how many devices the agents are spread
    columns: Columns | None = None  # in place of that, where the devices share the memory
    effort: Effort = Effort.FULL  # of the compiler, on a CPU
    unrolled: bool = False
    content: Hashable = None  # of a user's own method, and of derivative rules if the programs use them
    forward_only: bool = False  # whether a smooth objective has no reverse mode

    @property
    def memories(self) -> int:
        """How many devices share the state."""
        return self.shards if self.columns else 1

    def signs(self, m: int) -> np.ndarray:
        return objective_signs(self.maximize, self.names, m).astype(self.facts.dtype)


class Setup(NamedTuple):
    """The numbers of a job. They are inputs of the programs, so changing one compiles nothing."""

    method: PyTree  # a `Method` in the form that the step takes; None until the number of objectives is known
    box: Box
    x0: Array
    f0: Values | None
    weights: Array | None
    preference: Array | None
    tolerance: Array
    objective: Objective | Callback | None  # None if Python evaluates the points, between `ask` and `tell`
    tol: Array | None = None
    allowed: Traced | None = None  # the user's rule, where the points do not pass through Python


class Budget(NamedTuple):
    n_steps: int = 0
    max_evals: float = math.inf
    open_ended: bool = False  # whether the clock or a callback may end the run long before
    spent: tuple[int, int] | None = None  # the steps and evaluations of an earlier call


class Job(NamedTuple):
    """A checked request."""

    plan: Plan
    setup: Setup
    problem: Problem
    layout: Layout
    args: Arguments
    method: Method  # as the user gave it
    prefer: object
    traced: bool  # whether this is part of a caller's transformation
    mesh: Mesh | None = None  # the devices that the user asked for
    home: Sharding | None = None  # where the user's own arrays lie, if they were put somewhere
    budget: Budget = Budget()
    like: Values | None = None  # the form of the objective's values, once that is known
    closes_over_tracers: bool = False  # whether a user's own method does
    in_python: bool = False  # whether Python must see each point of a JAX objective
    description: str | None = None

    @property
    def n_steps(self) -> int:
        """How many steps the budget allows: the smaller of `n_steps` and what `max_evals` pays for."""
        steps, evals = self.budget.spent or (0, self.plan.n_first)
        affordable = steps + (self.budget.max_evals - evals) / self.plan.traits.proposals
        return int(min(self.budget.n_steps, affordable))

    @property
    def device(self) -> Device:
        return device_of(self.mesh, self.home)

    @property
    def stepwise(self) -> bool:
        """Whether Python evaluates the points."""
        return self.setup.objective is None or self.in_python

    @property
    def is_paced(self) -> bool:
        return self.plan.facts.batch > 0

    @property
    def in_numpy(self) -> bool:
        """Whether the user gets NumPy arrays."""
        return self.plan.facts.host and not self.traced


def effort_for(facts: Facts, traits: Traits) -> Effort:
    """How hard to optimize a program that does not contain the objective."""
    return traits.effort if facts.n_variables <= _MOST_FOR_QUICK else Effort.FULL
