"""The public base class of all methods. The solver knows a method by nothing else."""

import abc
from collections.abc import Collection
from typing import Any, Generic, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from mcbo_jax.methods.context import Context, Facts
from mcbo_jax.methods.points import Points, Trials
from mcbo_jax.methods.settings import Settings
from mcbo_jax.problem.shapes import Objectives, PerObjective, Positions, Weights
from mcbo_jax.xla.compiler import Effort
from mcbo_jax.xla.platform import when
from mcbo_jax.xla.tracing import PyTree, Structure

MethodState = TypeVar("MethodState")
FEATURES = ("bounds", "new_points", "noise", "pairs", "prefer")


class Front(NamedTuple):
    """What `Method.final_front` returns.

    Attributes:
        points: The N `Points` of the result.
        weights: (N, m), the weights of their sub-problems.
        negative: Whether the method met negative objectives that it cannot handle.
        noise: (m,), the standard deviation of one evaluation of each objective, if it is known.
        errors: (N, m), the standard errors of the points' values, if they are known.
    """

    points: Points
    weights: Weights
    negative: Array | bool = False
    noise: PerObjective | None = None
    errors: Objectives | None = None


class Footprint(NamedTuple):
    """Estimates of what a method asks of the machine, for the checks of memory and for the compiler."""

    proposals: int  # the points that a step evaluates
    kept_points: int  # how many the state and the result hold
    working_points: int  # how many more a step needs
    other_floats: int = 0
    cpu_table: int = 0  # the floats of a step's tables of agents by sub-problems, on a CPU
    accelerator_table: int = 0
    jacobians: int = 0  # how many derivatives of the objective a step takes
    cpu_width: int = 1  # how many runs under one `vmap` suit a CPU
    effort: Effort = Effort.FULL  # what a CPU's compiler should spend on it


class Method(Settings, abc.ABC, Generic[MethodState]):
    """A method is a frozen dataclass with a few pure functions over a pytree of arrays, its state.

    Define `start`, `ask` and `tell`. Runs, sweeps, devices, host objectives, history and checkpoints then
    work with no further code. The other functions are optional, and the built-in methods use the same ones.

    Fields that hold floats or arrays are inputs of the compiled step, and `sweep` can vary them. Strings,
    booleans, functions and fields of type `int` shape the program.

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

    def __new__(cls, *_: object, **__: object) -> Self:
        for name in ("ask", "tell"):
            if not (overrides(cls, name) or overrides(cls, f"{name}_trials")):
                raise TypeError(f"{cls.__name__} is abstract. Define {name}, or else {name}_trials.")
        return super().__new__(cls)

    @abc.abstractmethod
    def start(self, sample: Points, context: Context) -> MethodState:
        """The first state, from N evaluated points."""

    def ask(self, state: MethodState, context: Context) -> Positions:
        """The points to evaluate, one in each row. Their number is the same at every step."""
        return self.ask_trials(state, context).x

    def tell(self, state: MethodState, new: Points, context: Context) -> MethodState:
        """The next state, of the same shapes, now that a whole step is evaluated, in the order of `ask`."""
        state = self.tell_trials(state, self.ask_trials(state, context), new, context)
        if not overrides(type(self), "review_state"):
            return state
        after = context.replace(source=context.source._replace(step=context.step + 1))
        is_due = ReviewSchedule(*self.review_schedule()).is_due(after.step)
        return when(is_due, lambda state: self.review_state(state, after), state)

    def agents(self, state: MethodState) -> Points:
        """The N current points, for the history and the result: the state, or else its field `agents`."""
        found = state.get("agents") if isinstance(state, dict) else getattr(state, "agents", state)
        if not isinstance(found, Points):
            raise TypeError(
                f"The state of {type(self).__name__} is no Points and has no field `agents` that is. "
                "Give it one, or define agents(self, state)."
            )
        return found

    def ask_trials(self, state: MethodState, context: Context) -> Trials:
        """In place of `ask`: the points to evaluate, each with a note of how it was made."""
        return Trials.bare(self.ask(state, context), context.step)

    def tell_trials(self, state: MethodState, trials: Trials, new: Points, context: Context) -> MethodState:
        """In place of `tell`: learn from trials of any steps, in any order. `new` holds their values.

        Workers and `Solver.ask(n=)` then need not wait for whole steps. Rows that only fill the batch are
        false in `trials.is_present`, and must be ignored.
        """
        raise NotImplementedError

    def review_state(self, state: MethodState, context: Context) -> MethodState:
        """Work that is too costly for every step. It returns a state of the same shapes."""
        return state

    def review_schedule(self) -> tuple[int, int]:
        """A period and a phase. A review is due when the number of steps, modulo the period, is the phase."""
        return 10, 0

    def final_front(self, state: MethodState, context: Context) -> Front:
        """The N points to return, which by default are the agents."""
        return Front(self.agents(state), context.weights)

    def trials_per_step(self, facts: Facts, max_evals: float, at_once: int) -> int | None:
        """The size of a step that suits the budget, or None for N. It needs `tell_trials`.

        It is asked only if the user left the numbers of agents and of steps open, and its answer becomes
        `facts.n_trials`. `at_once` is how many calls run side by side.
        """
        return None

    def first_sample_size(self, facts: Facts) -> int | None:
        """How many points to evaluate before `start`, or None for N. `start` gets N of them either way."""
        return None

    def supported_features(self, facts: Facts) -> Collection[str]:
        """Any of these names.

        - "bounds": the method sees to the bounds itself, so the solver does not clip its points.
        - "new_points": a host objective's repeated point may be swapped for a new one nearby.
        - "noise": it keeps no lucky draws, so `noisy=True` gets no warning.
        - "pairs": it compares rows 0 and 1, 2 and 3 and so on, so a noisy JAX `fun` gets one key for both.
        - "prefer": it follows `context.preference`, so `prefer=` is accepted.
        """
        return ()

    def adopt_state(self, old: PyTree, context: Context) -> MethodState:
        """A state to go on from, given a saved one of other shapes. By default such a state is refused."""
        raise NotImplementedError

    def points_to_refresh(self, state: MethodState, context: Context) -> Positions:
        """What `Solver.refresh` evaluates again. By default, the rows of every `Points` in the state."""
        return jnp.concatenate(
            [node.x.reshape(-1, node.x.shape[-1]) for node in _nodes(state)[0] if isinstance(node, Points)]
        )

    def refresh_state(self, state: MethodState, new: Points, context: Context) -> MethodState:
        """The state, given those points' present values.

        Define it if anything else in the state rests on old ones.
        """
        (nodes, structure), start = _nodes(state), 0
        for i, node in enumerate(nodes):
            if isinstance(node, Points):
                rows = new.take(slice(start, start := start + node.violation.size))
                nodes[i] = jax.tree.map(lambda now, was: now.reshape(was.shape), rows, node)
        return structure.unflatten(nodes)

    # The rest tunes the built-in methods to the compiler and to the host. It is private, and may change.

    def _footprint_for(self, facts: Facts) -> Footprint:
        return Footprint(facts.n_trials, kept_points=2 * facts.n_agents, working_points=8 * facts.n_agents)

    def _loop_invariants(self, state: MethodState) -> PyTree:
        """What to compute once before a loop of steps, which then find it in `context.invariants`."""
        return None

    def _with_defaults_marked(self) -> Self:
        """The method, with `_adapts_NAME` set to 1 if the user left out a number that it may adapt."""
        return self

    def _specialized_for(self, facts: Facts) -> Self:
        """The method as the compiled step takes it, with any functions in it traced as they are now."""
        return self

    def _surrogate_size(self, facts: Facts, max_evals: float, n_known: int, is_paced: bool) -> int:
        """How many points a surrogate is fitted to, or 0 if none is to choose points one at a time."""
        return 0

    def _surrogate_rows(self, facts: Facts, max_evals: float, step: int) -> int:
        """How many of the first rows of a step that surrogate chooses."""
        return facts.n_trials if facts.surrogate else 0


class ReviewSchedule(NamedTuple):
    period: int
    phase: int

    def is_due(self, steps: Any) -> Any:
        return steps % self.period == self.phase


def _nodes(state: PyTree) -> tuple[list[PyTree], Structure]:
    return jax.tree.flatten(state, is_leaf=lambda node: isinstance(node, Points))


def overrides(cls: type[Method], name: str) -> bool:
    return getattr(cls, name) is not getattr(Method, name)
