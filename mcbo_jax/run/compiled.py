"""Runs of a JAX objective, on their way from the first sample or an earlier result to the end."""

import time
from typing import NamedTuple

import numpy as np

from mcbo_jax.kernel.answer import Status
from mcbo_jax.kernel.state import State
from mcbo_jax.kernel.tape import Tape
from mcbo_jax.results.result import Result
from mcbo_jax.results.snapshot import Snapshot
from mcbo_jax.run import one_program, two_programs
from mcbo_jax.run.budget import last_step
from mcbo_jax.run.devices import gathered, placed_by_columns
from mcbo_jax.run.drive import Work, reason_to_stop
from mcbo_jax.run.history import Tapes, with_history
from mcbo_jax.run.identity import as_of_now
from mcbo_jax.run.job import Mode
from mcbo_jax.run.result import make_result
from mcbo_jax.run.runner import Runner
from mcbo_jax.xla.tracing import is_traced

_PIECE_SECONDS = 0.5
_CALL_SECONDS = 0.03  # with many chunks of runs, shorter calls would be mostly overhead


class _Position(NamedTuple):
    """Where the runs stand. One value, so that an interrupt never finds half of it updated."""

    states: list[State]
    step: int
    tapes: Tapes
    is_first: bool = False  # whether no piece has been run yet


class CompiledRuns(Work):
    """Its unit is the step."""

    def __init__(self, runner: Runner, snapshot: Snapshot) -> None:
        job, state, earlier = runner.job, snapshot.state, runner.job.controls.earlier
        known = np.array(-1) if earlier is None else earlier.n_steps
        if is_traced(known) and (runner.record is not None or job.controls.keep or job.plan.unrolled):
            raise ValueError(
                "With record, keep or an unrolled gradient, resume must be a result from outside the jit."
            )
        self._runner, self._identity, self.total = runner, snapshot.identity, last_step(job)
        self._loop = two_programs if job.mode is Mode.TWO_PROGRAMS else one_program
        self._lockstep = job.setup.tol is None and not is_traced(known) and bool(np.ptp(known) == 0)
        self._early: Status | None = None
        step, tape = 0 if is_traced(known) else int(np.min(known)), Tape()
        if not isinstance(state, State):
            (states, tape), step = self._loop.start(runner, runner.chunks.split(state)), step + 1
        elif job.plan.columns is not None and not job.is_traced:
            states = [placed_by_columns(job.plan.columns, state)]
        else:
            states = runner.place(runner.chunks.split(state))
        self._at = _Position(states, step, Tapes.of(runner, step).then(runner, tape), is_first=True)

    @property
    def done(self) -> int:
        return self._at.step

    def is_over(self) -> bool:
        at = self._at
        is_going = at.step < self.total and not all(map(self._runner.has_converged, at.states))
        return self._early is not None or not (at.is_first or is_going)

    def piece_seconds(self) -> float:
        time_left = self._runner.job.controls.deadline - time.monotonic()
        return min(max(_PIECE_SECONDS, _CALL_SECONDS * len(self._at.states)), time_left)

    def advance(self, size: int) -> int:
        size = min(size, self._loop.most_steps(self._runner))
        self.go_to(min(self.total, self._at.step + size))
        has_agents = self._at.step > 0 or self.total == 0
        self._early = reason_to_stop(self._runner, lambda: self._at.states if has_agents else None)
        return size

    def go_to(self, stop: int) -> None:
        at, runner = self._at, self._runner
        stop, every = max(stop, at.step), runner.job.controls.record_every
        first = (max(at.tapes.recorded, at.step - at.is_first) // every + 1) * every
        marks = range(first, first if runner.record is None else stop + 1, every)
        states, tape = self._loop.advance(runner, at.states, at.step, stop, marks, self._lockstep)
        self._at = _Position(states, stop, at.tapes.then(runner, tape))

    def result(self, early: Status | None = None) -> Result:
        at, runner = self._at, self._runner
        saved = Snapshot(gathered(runner.chunks.join(at.states)), as_of_now(self._identity, runner.job.args))
        early = (early or self._early) if at.step < self.total else None
        result = make_result(runner, at.states, runner.call_method(runner.finisher, at.states), saved, early)
        return with_history(runner.job, result, at.tapes)

    def partial_result(self) -> Result | None:
        return self.result(Status.RUNNING)
