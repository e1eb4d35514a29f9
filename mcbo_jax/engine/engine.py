"""The programs of a solve, applied to every chunk of runs."""

import abc
import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mcbo_jax.core.stopping import settled
from mcbo_jax.engine import limits, steps
from mcbo_jax.engine.columnwise import gathered
from mcbo_jax.engine.devices import placed, spans_processes
from mcbo_jax.engine.plan import Job, Plan, Setup, effort_for
from mcbo_jax.engine.programs import Program, precision, program
from mcbo_jax.engine.result import Outcome, Result, Rows, Status
from mcbo_jax.engine.runs import Runs, for_each_run
from mcbo_jax.engine.state import State, total
from mcbo_jax.methods.base import Method
from mcbo_jax.model.auxiliary import decoded
from mcbo_jax.xla.compiler import Effort
from mcbo_jax.xla.random import threefry
from mcbo_jax.xla.traces import Traced, trace
from mcbo_jax.xla.tracing import PyTree, Table

T = TypeVar("T")


class Output(NamedTuple):
    """What the user wants to be kept of a run: records of the agents, or every evaluation."""

    record: Callable[[PyTree, Table], PyTree] | None = None
    every: int = 1
    keep: bool = False


class Kept(NamedTuple):
    """Kept evaluations, with a leading axis if there are several runs, and a mask of those really made."""

    rows: Rows
    made: Table


class Leg(NamedTuple):
    """What a piece of a run gives: the states of each chunk, and its records and kept evaluations."""

    states: list[State]
    records: PyTree = None
    kept: Kept | None = None


class Engine:
    """The base of the three engines. `vary` gives each run its own numbers in the method, as for a sweep."""

    entry_bytes = 0  # of one record

    def __init__(
        self,
        job: Job,
        runs: Runs = Runs(),  # noqa: B008
        n_runs: int = 1,
        output: Output = Output(),  # noqa: B008
        vary: Callable[[Method], Method] = lambda method: method,
    ) -> None:
        self.runs, self.n_runs, self.output, self._vary = runs, n_runs, output, vary
        self.take_up(job)

    @property
    def batched(self) -> bool:
        return self.runs.width is not None

    def take_up(self, job: Job) -> None:
        self.job, method = job, job.setup.method
        self.check_size()
        methods = self._vary(for_each_run(method, self.n_runs)) if self.batched and method else method
        shared = self.place(job.setup._replace(method=None))
        self.setups = [shared._replace(method=chunk) for chunk in self.place(self.split(methods))]
        plan = dataclasses.replace(job.plan, n_first=0, effort=self.own_effort)
        self._own_job = job._replace(plan=plan, setup=self.steady(job.setup))
        self._programs: dict[Hashable, Program] = {}

    def resume(self, state: State) -> list[State]:
        """Split the state that an earlier call left into chunks, and place them on the devices."""
        columns = self.job.plan.columns
        if columns is not None and not self.job.traced:
            return [columns.placed(state.bare())]
        return self.place(self.split(state.bare()))

    def first_states(self, key: Table, origin: np.ndarray, numbers: np.ndarray | None) -> list[State]:
        """The empty state of each run, without `vmap`. Run i has the key `jax.random.fold_in(key, i)`."""
        keys = [key] if numbers is None else np.stack(threefry(key, np.uint32(0), numbers), axis=1)
        return [steps.empty(self.job.setup, own, origin) for own in keys]

    def program(self, function: Callable[..., PyTree], *static: Hashable, once: bool = False) -> Program:
        """`function(*static, plan, setup, own, *shared)`, lifted over the runs of a chunk."""
        return self._program(self.job, function, static, once)

    def own_program(self, function: Callable[..., PyTree], *static: Hashable, once: bool = False) -> Program:
        """As `program`, for a function that takes a `steady` setup, and so serves any objective and x0."""
        return self._program(self._own_job, function, static, once)

    @property
    def own_effort(self) -> Effort:
        return effort_for(self.job.plan.facts, self.job.plan.traits)

    def steady(self, setup: Setup) -> Setup:
        """The setup without x0 and f0, and without the objective unless the method differentiates it."""
        objective = setup.objective if self.job.plan.traits.gradients else None
        return setup._replace(x0=None, f0=None, objective=objective)  # type: ignore[arg-type]

    def _program(
        self, job: Job, function: Callable[..., PyTree], static: tuple[Hashable, ...], once: bool
    ) -> Program:
        runs = Runs() if self.runs.apart else self.runs
        name = function, static, runs, once
        if name not in self._programs:
            lifted = (job.plan.columns or runs).lift(functools.partial(function, *static, job.plan))
            self._programs[name] = program(job, name, lifted, once=once and runs.width is None)
        return self._programs[name]

    def finisher(self) -> Program:
        """The program that picks the front. With over two objectives that takes long, so it is optimized."""
        return self.own_program(steps.finish, once=self.job.plan.facts.n_objectives <= 2)

    def call_own(self, program: Program, own: list[PyTree]) -> list[PyTree]:
        return self.call(lambda setup, chunk: program(self.steady(setup), chunk), own)

    def outcomes(self, states: list[State]) -> list[Outcome]:
        return self.call_own(self.finisher(), states)

    def call(self, program: Callable[..., PyTree], own: list[PyTree], *shared: PyTree) -> list[PyTree]:
        if self.job.traced:
            return [program(setup, chunk, *shared) for setup, chunk in zip(self.setups, own)]
        return self.runs.each(lambda setup, chunk: program(setup, chunk, *shared), self.setups, own)

    def place(self, tree: T) -> T:
        with precision(self.job.plan.facts.dtype):
            return tree if self.job.traced else placed(self.runs.mesh, self.job.home, tree)

    def split(self, tree: T) -> list[T]:
        return self.runs.split(tree, self.n_runs)

    def join(self, chunks: list[T]) -> T:
        return self.runs.join(chunks, self.n_runs)

    def going(self, state: State) -> np.ndarray:
        """Which runs of a chunk `tol` has not stopped."""
        tol = self.job.setup.tol
        if tol is None or state.stopping is None:
            return np.ones(state.step.shape, bool)
        return ~np.asarray(settled(jax.device_get(state.stopping.gains), tol))

    def agents(self, states: list[State]) -> tuple[PyTree, Table]:
        """The agents' points and values in NumPy, as `record` and `callback` get them."""
        chunks = self.call_own(self.own_program(steps.agents, once=True), states)
        rows = jax.tree.map(np.array, gathered(self.join(chunks)))
        return self.job.layout.decode(rows.x), rows.fun

    def check_size(self) -> None:
        """Refuse a solve that would not fit in memory.

        With `tol` or `max_time`, the run may end early, so its history is not checked unless it is traced.
        """
        job, aux = self.job, limits.aux_bytes(self.job.like)
        limits.check_runs(job.plan.facts, job.plan.traits, job.device, aux, self.n_runs, job.plan.memories)
        if job.traced or not (job.setup.tol is not None or job.budget.open_ended):
            limits.check_history(self.entry_bytes, self.n_runs * (job.n_steps // self.output.every + 1))
            evaluations = self.n_runs * (job.plan.n_first + job.n_steps * job.plan.traits.proposals)
            limits.check_kept(limits.point_bytes(job.plan.facts, aux), evaluations * self.output.keep)

    def result(
        self,
        states: list[State],
        early: Status | None = None,
        saved: State | None = None,
        outcomes: list[Outcome] | None = None,
    ) -> Result:
        """Make the `Result` from the final states. `early` is why the runs ended before their budget did.

        `saved` is the state to go on from, if that is not the one that is shown. `outcomes` are the rows to
        show, if they are not to be picked by the method.
        """
        job, whole = self.job, self.join(states)
        outcome = self.join(outcomes or self.outcomes(states))
        whole, (rows, weights, status, noise) = (whole, outcome) if job.traced else gathered((whole, outcome))
        state = (saved or whole).replace(description=job.description, is_paced=job.is_paced)
        n_steps = whole.step
        if not job.traced:  # on a known array, each JAX operation would be compiled by itself
            rows, weights, status, noise, n_steps = jax.tree.map(
                np.array, (rows, weights, status, noise, n_steps)
            )
            if early is not None:
                status = np.where((status == Status.BUDGET) | (early == Status.RUNNING), early, status)
            status, n_steps = status.astype(np.int32)[()], n_steps[()]
        if not rows.fun.shape[-1]:  # nothing has told the number of objectives but their names
            weights = np.zeros((*rows.violation.shape, len(job.plan.names or ())), rows.fun.dtype)
            rows = rows._replace(fun=weights + np.inf)
        rows, weights, feasible = self.delivered((self.shown(rows), weights, rows.violation == 0))
        m = rows.fun.shape[-1]
        return Result(
            x=rows.x,
            fun=rows.fun,
            weights=weights,
            feasible=feasible,
            violation=rows.violation,
            n_steps=n_steps,
            n_evals=total(whole.evals),
            n_failed=total(whole.failed),
            n_grads=total(whole.grads),
            status=status,
            aux=rows.aux,
            noise=noise,
            state=jax.tree.map(np.array, state) if job.in_numpy else state,
            names=job.plan.names,
            maximize=tuple(int(k) for k in np.flatnonzero(job.plan.signs(m) < 0)) if m else (),
        )

    def shown(self, rows: Rows) -> Rows:
        return rows._replace(x=self.job.layout.decode(rows.x), aux=decoded(rows.aux))

    def delivered(self, tree: T) -> T:
        """For a JAX objective, turn the arrays into JAX arrays on the device where the user expects them."""
        if self.job.traced or self.job.in_numpy:
            return tree
        columns = self.job.plan.columns
        if columns is not None and not spans_processes(columns.mesh):  # one device may have no room for it
            return jax.tree.map(lambda a: columns.placed(a) if isinstance(a, np.ndarray) else a, tree)
        return jax.tree.map(
            lambda a: jax.device_put(a, self.job.home) if isinstance(a, np.ndarray) else a, tree
        )


class PieceEngine(Engine, abc.ABC):
    """An engine that takes many steps of a JAX objective in one call."""

    most_steps: int

    @abc.abstractmethod
    def start(self, key: Table, origin: np.ndarray, numbers: np.ndarray | None) -> Leg:
        """Evaluate the first sample. Run number i has the key `jax.random.fold_in(key, i)`."""

    @abc.abstractmethod
    def advance(self, states: list[State], start: int, stop: int, marks: range, lockstep: bool) -> Leg:
        """Go on to step `stop`, and record at the marks. `lockstep` tells that all runs are at `start`."""

    def take_up(self, job: Job) -> None:
        self._record = None if self.output.record is None else self._traced_record(job)
        self.entry_bytes = limits.tree_bytes(self._record and self._record.code.outputs)
        point_bytes = limits.point_bytes(job.plan.facts, limits.aux_bytes(job.like))
        self.step_bytes = job.plan.traits.proposals * point_bytes  # of its evaluations
        super().take_up(job)

    def _traced_record(self, job: Job) -> Traced:
        facts, record = job.plan.facts, self.output.record
        assert record is not None
        like = functools.partial(jax.ShapeDtypeStruct, dtype=facts.dtype)
        return trace(
            lambda _, x, f: jax.tree.map(jnp.asarray, record(job.layout.decode(x), f)),
            like((facts.n_agents, facts.n_variables)),
            like((facts.n_agents, facts.n_objectives)),
        )


def first_state(plan: Plan, setup: Setup, number: Array | None, key: Array, origin: Array) -> State:
    """The state of a run before anything is evaluated."""
    return steps.empty(
        setup, key if number is None else jnp.stack(threefry(key, np.uint32(0), number)), origin
    )


def shapes(tree: T) -> T:
    """The shapes and types of the leaves, which is all that compiling needs."""
    return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), tree)
