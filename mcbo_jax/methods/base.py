"""The public base class of all methods."""

import abc
from typing import Generic, TypeVar

from mcbo_jax.core.types import Points, Positions
from mcbo_jax.methods.context import Context
from mcbo_jax.methods.settings import Settings

MethodState = TypeVar("MethodState")


class Method(Settings, abc.ABC, Generic[MethodState]):
    """A method is a frozen dataclass with a few pure functions over a pytree of arrays, its state.

    Runs, sweeps, devices, host objectives, history and checkpoints then work with no further code. Fields
    that hold floats or arrays are inputs of the compiled step, and `sweep` can vary them. Strings, booleans,
    functions and fields of type `int` shape the program.

    Examples:
        >>> import dataclasses, jax, mcbo_jax as mcbo
        >>> @dataclasses.dataclass(frozen=True)
        ... class RandomWalk(mcbo.Method):
        ...     sigma: float = 0.1
        ...
        ...     def start(self, sample, context):
        ...         return sample
        ...
        ...     def ask(self, agents, context):
        ...         return agents.x + self.sigma * jax.random.normal(context.key, agents.x.shape)
        ...
        ...     def tell(self, agents, new, context):
        ...         return agents.replace((new.f < agents.f).all(axis=1), new)
        >>> mcbo.minimize(lambda x: x**2, [-1, -1], 1, method=RandomWalk(), n_steps=5).fun.shape
        (100, 2)
    """

    @abc.abstractmethod
    def start(self, sample: Points, context: Context) -> MethodState:
        """The first state, from N evaluated points."""

    @abc.abstractmethod
    def ask(self, state: MethodState, context: Context) -> Positions:
        """The points to evaluate, one in each row. Their number is the same at every step."""

    @abc.abstractmethod
    def tell(self, state: MethodState, new: Points, context: Context) -> MethodState:
        """The next state, of the same shapes, now that those points are evaluated."""

    def agents(self, state: MethodState) -> Points:
        """The N current points, for the history and the result: the state, or else its field `agents`."""
        found = state.get("agents") if isinstance(state, dict) else getattr(state, "agents", state)
        if not isinstance(found, Points):
            raise TypeError(
                f"The state of {type(self).__name__} is no Points and has no field `agents` that is. "
                "Give it one, or define agents(self, state)."
            )
        return found
