"""What the engine may know about a method beyond `Method`.

The built-in methods register their own answers.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from mcbo_jax.core.types import Points, Weights
from mcbo_jax.methods.base import Method
from mcbo_jax.methods.context import Context, Facts
from mcbo_jax.xla.compiler import Effort
from mcbo_jax.xla.tracing import PyTree


class Front(NamedTuple):
    """The N points that a method returns, with the weights of their sub-problems."""

    points: Points
    weights: Weights
    negative: Array | bool = False  # whether the method met negative objectives that it cannot handle


class Review(NamedTuple):
    """Rare work, which follows `tell` once the number of steps is `phase` modulo `period`."""

    tell: Callable[[PyTree, PyTree, Points, Context], PyTree]  # without that work
    review: Callable[[PyTree, PyTree, Context], PyTree]
    period: int
    phase: int

    def is_due(self, steps: PyTree) -> PyTree:
        return steps % self.period == self.phase


def agents_as_front(method: Method, state: PyTree, context: Context) -> Front:
    return Front(method.agents(state), context.weights)


class Traits(NamedTuple):
    proposals: int  # the points that a step evaluates
    kept_rows: int  # about how many points the state and the result hold
    working_rows: int  # and how many more a step needs
    other_floats: int = 0
    gradients: int = 0  # the Jacobians that a step computes
    cpu_width: int = 1  # how many runs under one `vmap` suit a CPU
    effort: Effort = Effort.FULL  # that suits a CPU's compiler, if the objective is light
    confines: bool = False  # whether the method itself sees to the bounds
    explores: bool = False  # whether a proposal that was seen before may be swapped for a new one
    averages: bool = False  # whether it copes with noise
    review: Review | None = None
    front: Callable[[PyTree, PyTree, Context], Front] = agents_as_front


@functools.singledispatch
def traits_of(method: Method, facts: Facts) -> Traits:
    return Traits(facts.n_agents, kept_rows=2 * facts.n_agents, working_rows=8 * facts.n_agents)


@functools.singledispatch
def specialized(method: Method, facts: Facts) -> Method:
    """The method as the compiled step takes it, with any functions in it traced as they are now."""
    return method
