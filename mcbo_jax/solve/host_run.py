"""Runs whose points Python evaluates: in steps, or with a number of calls in flight at all times."""

import contextlib
import dataclasses
import math
import operator
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import numpy as np

from mcbo_jax.engine import limits, reports
from mcbo_jax.engine.campaign import Campaign, Lesson
from mcbo_jax.engine.engine import Kept, Leg
from mcbo_jax.engine.queue import FINISHED, PENDING, RECALLED
from mcbo_jax.engine.result import Result, Status
from mcbo_jax.engine.stacking import stacked_rows, stacked_states
from mcbo_jax.engine.state import State, total
from mcbo_jax.engine.stepwise import StepwiseEngine
from mcbo_jax.model import host, tables
from mcbo_jax.model.evaluation import Values
from mcbo_jax.model.layout import map_points
from mcbo_jax.model.rules import NO_MORE_ALLOWED
from mcbo_jax.solve.call_saver import CallSaver
from mcbo_jax.solve.run import Ending
from mcbo_jax.solve.trail import Trail
from mcbo_jax.storage.origin import as_of_now
from mcbo_jax.xla.placement import as_the_caller_set

_PAUSE_SECONDS = 0.25  # between two chances to save and to show progress
_GRACE_SECONDS, _GRACE_SHARE = 0.5, 0.05  # how far beyond `max_time` a step may go
_MANY_FAILURES = 32


class HostRun:
    """A `Work` whose unit is the evaluation if the budget counts those, and otherwise the step."""

    def __init__(
        self,
        engine: StepwiseEngine,
        states: list[State],
        earlier: Result | None = None,
        ending: Ending = Ending(),  # noqa: B008
        workers: int | None = None,
        checkpoint: Path | None = None,
    ) -> None:
        job = engine.job
        self._engine, self._ending, self._workers = engine, ending, workers
        self.campaigns = [Campaign(engine, run, state) for run, state in enumerate(states)]
        for campaign in self.campaigns:
            campaign.give_up_pending()
            if earlier is not None:
                campaign.retry_failures(
                    np.ravel(earlier.status)[campaign.run] not in (Status.RUNNING, Status.STOPPED)
                )
        self.unit = "step" if math.isinf(job.budget.max_evals) else "evaluation"
        self._step = min(campaign.step for campaign in self.campaigns)
        self._trail = Trail.of(engine, earlier, self._step)
        # An earlier result lists these among its evaluations already.
        self._listed = [c.queue.ticket[c.queue.rows(FINISHED)] for c in self.campaigns]
        self._pool = host.make_pool(job.problem, workers) if job.problem.host else None
        self._compiler = ThreadPoolExecutor(4)
        self._early: Status | None = None
        self._is_idle = self._is_prepared = self._has_warned = False
        self._is_saved = True
        self._saver = CallSaver(checkpoint, self._pool, self.campaigns, self._with_trail)

    @property
    def done(self) -> int:
        if self.unit == "step":
            return self._step
        return min(map(reports.n_finished, self.campaigns))

    @property
    def total(self) -> int:
        job = self._engine.job
        return job.n_steps if self.unit == "step" else int(job.budget.max_evals)

    def is_over(self) -> bool:
        return self._early is not None or self._is_idle

    def piece_seconds(self) -> float:
        return _PAUSE_SECONDS

    def advance(self, size: int) -> int:
        """Go on until something has happened that is worth saving."""
        while True:
            self._learn()
            if self._early is None and (self._workers or not self._in_flight):
                self._hand_out()
            if self._early is not None or not (self._in_flight or self._can_learn):
                self._end()
                return 1
            if self._in_flight:
                self._wait()
            if not self._is_saved:
                self._learn()
                if self._early is None:
                    return 1

    def result(self, early: Status | None = None) -> Result:
        with self._saver.meanwhile(self._trail):
            result = self._result(early)
        self._is_saved = True
        return self._saver.latest(result, self._trail) if early is Status.RUNNING else result

    def _result(self, early: Status | None) -> Result:
        engine, like = self._engine, self._like
        lessons = [campaign.view(like) for campaign in self.campaigns]
        saved = [campaign.saved() for campaign in self.campaigns]
        if engine.batched and len({state.widths for state in saved}) > 1:  # all runs must have one form
            saved = [
                own if own.widths == lesson.state.widths else lesson.state.replace(ledger=own.ledger)
                for own, lesson in zip(saved, lessons)
            ]
        early = early or (self._early if any(map(self._room, self.campaigns)) or self._in_flight else None)
        whole = stacked_states(saved) if engine.batched else saved[0]
        result = engine.result([lesson.state for lesson in lessons], early, whole)
        if early is None:
            is_over = np.reshape([self._is_exhausted(c) for c in self.campaigns], np.shape(result.status))
            reason = Status.STOPPED if engine.renewal.may_miss_points else Status.EXHAUSTED
            status = np.where(is_over & (result.status <= Status.CONVERGED), reason, result.status)
            result = dataclasses.replace(result, status=status.astype(np.int32)[()])
        return self._with_trail(result, self._trail, lessons)

    def _with_trail(self, result: Result, trail: Trail, lessons: list[Lesson]) -> Result:
        trail = trail.extended(range(0), Leg([], kept=self._kept(lessons)))
        return as_of_now(trail.attached(self._engine, result), self._engine.job.args)

    def _end(self) -> None:
        """Take in the calls that ended while the run was busy, and hand out no more."""
        self._is_idle = True
        if self._pool is not None:
            self._pool.collect()
            self._report()
            self._learn()
        if (
            self._early is None
            and self._engine.renewal.may_miss_points
            and any(c.is_exhausted for c in self.campaigns)
        ):
            warnings.warn(NO_MORE_ALLOWED, stacklevel=5)

    def partial_result(self) -> Result | None:
        self._early = Status.STOPPED
        with contextlib.suppress(Exception):  # the error that ended the run may well come again
            self._end()
        return (
            self.result(Status.STOPPED)
            if any(reports.n_finished(c) or c.step >= 0 for c in self.campaigns)
            else None
        )

    def close(self) -> None:
        if self._pool is not None:
            self._pool.close()
        self._compiler.shutdown(wait=False)

    @property
    def _in_flight(self) -> int:
        return sum(len(campaign.queue.rows(PENDING)) for campaign in self.campaigns)

    @property
    def _can_learn(self) -> bool:
        return any(map(self._is_ready, self.campaigns))

    def _is_ready(self, campaign: Campaign) -> bool:
        return len(campaign.queue.rows(FINISHED, RECALLED)) >= campaign.size

    @property
    def _like(self) -> Values | None:
        return reports.form_of(self.campaigns)

    def _room(self, campaign: Campaign) -> int:
        """How many more points the budget lets a campaign hand out."""
        job, size = self._engine.job, campaign.size
        steps_left = (job.n_steps if campaign.in_whole_steps else job.budget.n_steps) - campaign.step
        if steps_left <= 0 or not self._engine.going(campaign.state):
            return 0
        out = len(campaign.queue.rows(PENDING, FINISHED, RECALLED))
        if campaign.in_whole_steps:
            is_over = total(campaign.state.evals) + size > job.budget.max_evals or self._is_exhausted(
                campaign
            )
            return 0 if is_over else size - out
        by_steps = size + (steps_left - 1) * job.plan.traits.proposals - out
        return int(max(min(by_steps, job.budget.max_evals - campaign.spent), 0))

    def _is_exhausted(self, campaign: Campaign) -> bool:
        if not self._engine.job.plan.traits.explores:
            return False
        is_complete = len(campaign.ledger.words) >= self._engine.renewal.grid.size
        if campaign.in_whole_steps:
            return is_complete and not len(campaign.queue.stage)
        return campaign.is_exhausted or (is_complete and not campaign.ledger.failures.any())

    def _hand_out(self) -> None:
        for campaign in sorted(self.campaigns, key=lambda campaign: campaign.spent if self._workers else 0):
            if self._workers is not None:
                wanted = self._workers - self._in_flight
            else:
                wanted = campaign.size - len(campaign.queue.rows(FINISHED, RECALLED))
            for n in [1] * wanted if self._workers and self._engine.job.plan.facts.surrogate else [wanted]:
                if (n := min(n, self._room(campaign))) <= 0:
                    break
                with self._saver.meanwhile(self._trail):
                    rows = campaign.hand_out(n)
                if len(rows):
                    self._submit(campaign, rows)

    def _submit(self, campaign: Campaign, rows: np.ndarray) -> None:
        job, queue = self._engine.job, campaign.queue.take(rows)
        if self._pool is None:
            campaign.report(rows, self._engine.evaluate(campaign.state, queue.trials))
            self._is_saved = False
            return
        tickets = queue.ticket.astype(int) * len(self.campaigns) + campaign.run
        for call in host.calls_for(
            job.problem, job.layout, job.args, queue.trials.x, tickets, bool(self._workers)
        ):
            self._pool.submit(call)

    def _wait(self) -> None:
        assert self._pool is not None
        _, deadline, max_time = self._ending
        deadline += 0 if self._workers else max(_GRACE_SECONDS, _GRACE_SHARE * max_time)
        try:
            until = min(time.monotonic() + _PAUSE_SECONDS, deadline)
            self._pool.wait(until, for_all=not self._workers and self._like is not None)
        except BaseException:
            with contextlib.suppress(Exception):  # the first error is the one to show
                self._report()
            raise
        self._report()
        if time.monotonic() > deadline:
            self._early = Status.TIME
        elif not self._is_prepared and (like := self._like) is not None:
            self._is_prepared = True
            if self.campaigns[0].state.memory is None:
                self._saver.save_now(self._trail)
                with self._saver.meanwhile(self._trail):
                    self._engine.prepare(self.campaigns[0].state, like, self._compiler)

    def _report(self) -> None:
        assert self._pool is not None
        finished, self._pool.finished = self._pool.finished, []
        if not finished:
            return
        self._is_saved = False
        reports.enter(self.campaigns, finished)
        if (
            self._workers
            and self._like is None
            and not self._has_warned
            and self.campaigns[0].spent - self._in_flight >= _MANY_FAILURES
        ):
            self._has_warned = True
            warnings.warn(
                "So far every call of fun has given None, NaN or an infinity. The run goes on.", stacklevel=2
            )

    def _learn(self) -> None:
        """Take the steps that the finished calls allow. In steps, all the runs wait for each other."""
        while self._can_learn and (self._workers or not self._in_flight):
            if self._step < 0:  # the first step waits for the compiler
                self._saver.save_now(self._trail)
            with self._saver.meanwhile(self._trail):
                lessons = [campaign.learn(self._like) for campaign in self.campaigns]
                self._trail = self._trail.extended(range(0), Leg([], kept=self._kept(lessons)))
                self._observe()
        if self._step >= 0 and self._trail.recorded < self._step and self._engine.output.record is not None:
            self._record()

    def _observe(self) -> None:
        """After a step, take the record, call the callback and check the clock."""
        engine, (callback, deadline, _) = self._engine, self._ending
        steps = [c.step for c in self.campaigns if self._room(c) or len(c.queue.rows(PENDING))]
        before, self._step = self._step, min(steps) if steps else max(c.step for c in self.campaigns)
        self._is_saved = False
        if engine.output.record is not None:
            self._record()
        is_due = self._step > before and (self._step > 0 or engine.job.n_steps == 0)
        if self._early is None and callback is not None and is_due and self._has_agents:
            agents = engine.agents(self._states())
            with as_the_caller_set():
                self._early = Status.STOPPED if callback(*agents) else None
        if self._early is None and time.monotonic() >= deadline:
            self._early = Status.TIME

    @property
    def _has_agents(self) -> bool:
        """Whether there are agents to show. Failures alone do not tell the number of objectives."""
        widths = self.campaigns[0].state.widths
        return self._like is not None or (widths is not None and widths[0] > 1)

    def _states(self) -> list[State]:
        like = self._like
        return [
            c.state if like is None or c.state.widths == like.widths else c.view(like).state
            for c in self.campaigns
        ]

    def _record(self) -> None:
        engine, (record, every, _) = self._engine, self._engine.output
        assert record is not None
        if self._step % every or self._step <= self._trail.recorded or not self._has_agents:
            return
        x, f = engine.agents(self._states())
        runs = (
            [(map_points(operator.itemgetter(i), x), f[i]) for i in range(len(f))]
            if engine.batched
            else [(x, f)]
        )
        with as_the_caller_set():
            entries = [record(*agents) for agents in runs]
        stacked = jax.tree.map(lambda *leaves: np.stack(leaves)[:, None], *entries)
        if not engine.entry_bytes:  # known only now
            engine.entry_bytes = limits.tree_bytes(stacked) // engine.n_runs
            engine.check_size()
        records = stacked if engine.batched else tables.take(stacked, 0)
        self._trail = self._trail.extended(range(self._step, self._step + 1), Leg([], records))

    def _kept(self, lessons: list[Lesson] | list[Lesson | None]) -> Kept | None:
        parts = [
            None
            if lesson is None or lesson.rows is None
            else tables.take(lesson.rows, ~np.isin(lesson.tickets, listed))
            for lesson, listed in zip(lessons, self._listed)
        ]
        if not any(parts):
            return None
        return stacked_rows(parts) if self._engine.batched else Kept(parts[0], np.ones(len(parts[0].x), bool))  # type: ignore[arg-type, union-attr]
