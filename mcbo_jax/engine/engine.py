"""The compiled pieces of a solve, applied to every chunk of runs."""

import functools
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mcbo_jax.core.stopping import settled
from mcbo_jax.core.types import is_traced
from mcbo_jax.engine import limits, loop, steps
from mcbo_jax.engine.devices import placed
from mcbo_jax.engine.plan import Job, Setup
from mcbo_jax.engine.result import Outcome
from mcbo_jax.engine.runs import Runs
from mcbo_jax.engine.state import State, total
from mcbo_jax.model import host
from mcbo_jax.model.traced import trace
from mcbo_jax.xla.random import threefry

_BUFFER_BYTES, _BUFFER_ENTRIES = 2**25, 256


class Engine:
    """Runs of a JAX objective. States are lists, with an item for each chunk.

    `methods` has a row for each run, unless there is a single run.
    """

    def __init__(self, job: Job, runs: Runs, methods: Any, record: Any = None, traced: bool = False) -> None:
        self.job, self.runs, self.record, self.traced = job, runs, record, traced
        self.n_runs = 1 if runs.width is None else len(jax.tree.leaves(methods)[0])
        shared = self.place(job.setup._replace(method=None))
        self.setups = [shared._replace(method=method) for method in self.place(runs.split(methods))]
        self.most_entries, self.entry_bytes = 1, 0
        self.most_steps = 1 if job.plan.objective is None else 2**31
        if record is not None and job.plan.objective is not None:
            self._trace_record()

    def place(self, tree: Any) -> Any:
        return tree if self.traced else self.job.precisely(placed, self.runs.mesh, tree)

    def call(self, name: Hashable, function: Callable[..., Any], own: list[Any], *shared: Any) -> list[Any]:
        """`function(plan, setup, own, *shared)` for each run."""
        plan, runs = self.job.plan, self.runs
        program = self.job.program((name, runs), lambda: runs.lift(functools.partial(function, plan)))
        if self.traced:
            return [program(setup, chunk, *shared) for setup, chunk in zip(self.setups, own)]
        return runs.each(lambda setup, chunk: program(setup, chunk, *shared), self.setups, own)

    def join(self, chunks: list[Any]) -> Any:
        return self.runs.join(chunks, self.n_runs)

    def start(self, key: Any, origin: Any, numbers: Any = None) -> list[State]:
        """Run number i has the key `jax.random.fold_in(key, i)`."""
        return self.call("start", _start, self.runs.split(numbers), key, origin)

    def advance(self, states: list[State], start: int | None, stop: int, marks: list[int]) -> tuple[Any, Any]:
        """The states at step `stop`, and the records at the marks, stacked after the axis of the runs."""
        begin = None if start is None else np.int32(start)
        if self.job.plan.unrolled:
            return self._unroll(states, start, stop, marks)
        if self.record is None:
            return self.call("advance", loop.advance, states, begin, np.int32(stop)), None
        record, inputs = self._recorder

        def recording(plan: Any, setup: Setup, state: State, inputs: Any, *rest: Any) -> Any:
            return loop.advance_recording(plan, setup, state, *rest, _reader(plan, record, inputs))  # type: ignore[call-arg]

        size = len(marks) + 1 if self.traced else self.most_entries + 2
        targets = np.array(marks + [stop] * (size - len(marks)), np.int32)
        done = self.call(record, recording, states, inputs, begin, targets, np.int32(len(marks) + 1))
        return [state for state, _ in done], self._entries([e for _, e in done], slice(len(marks)))

    def finish(self, states: list[State]) -> Outcome:
        return self.join(self.call("finish", steps.finish, states))

    def going(self, state: State) -> Any:
        """Which runs of a chunk `tol` has not stopped."""
        tol = self.job.setup.tol
        return (
            np.True_
            if tol is None or state.watch is None
            else ~settled(jax.device_get(state.watch.gains), tol)
        )

    def check_history(self, every: int) -> None:
        """Under `tol` the history grows only as far as the run does, unless its shape must be fixed."""
        if self.entry_bytes and (self.job.setup.tol is None or self.traced):
            limits.check_history(self.entry_bytes, self.n_runs * (self.job.n_steps // every + 1))

    def _unroll(self, states: list[State], start: int | None, stop: int, marks: list[int]) -> tuple[Any, Any]:
        assert start is not None
        record, inputs = (None, None) if self.record is None else self._recorder

        def unrolled(plan: Any, setup: Setup, state: State, inputs: Any) -> Any:
            return loop.unroll(plan, setup, state, stop - start, _reader(plan, record, inputs))

        done = self.call((record, start, stop), unrolled, states, inputs)
        return [state for state, _ in done], self._entries([e for _, e in done], np.array(marks, int) - start)

    def _entries(self, chunks: list[Any], rows: Any) -> Any:
        index = (rows,) if self.runs.width is None else (slice(None), rows)
        return jax.tree.map(
            lambda a: a[index] if is_traced(a) else np.array(np.asarray(a)[index]), self.join(chunks)
        )

    def _trace_record(self) -> None:
        plan, record = self.job.plan, self.record
        shapes = [(plan.n_agents, width) for width in (plan.layout.size, plan.objective.widths[0])]

        def call(x: Any, f: Any) -> Any:
            return jax.tree.map(jnp.asarray, record(plan.layout.decode(x), f))

        examples = tuple(jax.ShapeDtypeStruct(shape, plan.dtype) for shape in shapes)
        traced, inputs = trace(record, call, examples, (), ("record", plan.layout))
        self._recorder = traced, inputs
        self.entry_bytes = limits.tree_bytes(traced.outputs)
        self.most_entries = int(
            np.clip(_BUFFER_BYTES // (self.entry_bytes * self.runs.size + 1), 1, _BUFFER_ENTRIES)
        )


class HostEngine(Engine):
    """Runs of a Python objective, one step a call, so that an exception keeps its type and costs one step."""

    def advance(self, states: list[State], start: int | None, stop: int, marks: list[int]) -> tuple[Any, Any]:
        (state,), job = states, self.job
        due = (np.asarray(state.step) < stop) & self.going(state)
        if state.memory is None:  # a repeated first sample may cost more than a step does
            due &= total(state.evals) + job.plan.n_agents <= job.max_evals
        else:
            due &= total(state.evals) + job.setup.method._proposals(job.plan.n_agents) <= job.max_evals
        if due.any():
            x = np.asarray(self.call("ask", steps.ask, states)[0])
            values = host.evaluate(
                job.problem, job.plan.layout, job.args, x[due].reshape(-1, x.shape[-1]), state.widths
            )

            def by_run(field: np.ndarray) -> np.ndarray:
                table = np.zeros((*x.shape[:-1], field.shape[1]))
                table[due] = field.reshape(int(due.sum()), x.shape[-2], field.shape[1])
                return table

            (state,) = self.call("tell", _tell, [(state, x, jax.tree.map(by_run, values), due)])
        return [state], self._record(state) if marks else None

    def _record(self, state: State) -> Any:
        if state.memory is None:
            return None
        x, f = map(np.asarray, self.call("show", _show, [state])[0])
        rows = zip(x.reshape(-1, *x.shape[-2:]), f.reshape(-1, *f.shape[-2:]))
        entries = [self.record(self.job.plan.layout.decode(a), b) for a, b in rows]
        stacked = jax.tree.map(lambda *leaves: np.stack(leaves)[:, None], *entries)
        self.entry_bytes = limits.tree_bytes(stacked) // self.n_runs
        return jax.tree.map(lambda leaf: leaf[0], stacked) if self.runs.width is None else stacked


def make_engine(job: Job, runs: Runs, methods: Any, record: Any = None, traced: bool = False) -> Engine:
    if record is not None and not callable(record):
        raise TypeError(f"record must be a function of (x, f), got {record!r:.80}.")
    return (HostEngine if job.plan.objective is None else Engine)(job, runs, methods, record, traced)


def _start(plan: Any, setup: Setup, number: Any, key: Any, origin: Any) -> State:
    if number is not None:
        key = jnp.stack(threefry(key, np.uint32(0), number))
    return steps.init(plan, setup, key, origin)


def _tell(plan: Any, setup: Setup, own: Any) -> State:
    old, x, values, due = own
    new = steps.tell(plan, setup, old, x, values)
    return new if old.memory is None else jax.tree.map(lambda a, b: jnp.where(due, a, b), new, old)


def _show(plan: Any, _: Setup, state: State) -> Any:
    return steps.shown(plan, state.memory.agents)


def _reader(plan: Any, record: Any, inputs: Any) -> loop.Record:
    return lambda state: record and record(inputs, *steps.shown(plan, state.memory.agents))
