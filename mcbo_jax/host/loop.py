"""The loop of runs whose points Python evaluates: in steps, or with some calls in flight at all times."""

import contextlib
import dataclasses
import math
import operator
import time
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from mcbo_jax.host import calls
from mcbo_jax.host.call_saver import CallSaver
from mcbo_jax.host.campaign import Campaign
from mcbo_jax.host.campaigns import enter, form_of, result_of, tape_of
from mcbo_jax.host.client import Client
from mcbo_jax.host.queue import FINISHED, PENDING, RECALLED
from mcbo_jax.kernel.answer import Status
from mcbo_jax.kernel.state import Progress
from mcbo_jax.kernel.tape import Tape
from mcbo_jax.problem.layout import map_points
from mcbo_jax.problem.rules import NO_MORE_ALLOWED
from mcbo_jax.results.result import Result
from mcbo_jax.results.snapshot import Snapshot
from mcbo_jax.run import budget, limits
from mcbo_jax.run.chunks import stacked
from mcbo_jax.run.drive import Work, reason_to_stop
from mcbo_jax.run.history import Tapes, stacked_tapes
from mcbo_jax.run.runner import Runner, recorded
from mcbo_jax.xla.placement import as_the_caller_set

_PAUSE_SECONDS = 0.25  # between two chances to save and to show progress
_GRACE_SECONDS, _GRACE_SHARE = 0.5, 0.05  # how far beyond `max_time` a step may go
_MANY_FAILURES = 32


class HostRuns(Work):
    """Its unit is the evaluation if the budget counts those, and otherwise the step."""

    def __init__(self, runner: Runner, snapshot: Snapshot) -> None:
        job, self._runner, self._client = runner.job, runner, Client(runner)
        self._workers, earlier = job.controls.workers, job.controls.earlier
        self._campaigns = [Campaign(self._client, *each) for each in enumerate(runner.chunks.split(snapshot))]
        for campaign in self._campaigns:
            campaign.give_up_pending()
            if earlier is not None:
                status = np.ravel(earlier.status)[campaign.run]
                campaign.retry_failures(has_ended=status not in (Status.RUNNING, Status.STOPPED))
        self.total = budget.last_step(runner.job)
        if job.controls.max_evals < math.inf:
            self.unit, self.total = "evaluation", int(job.controls.max_evals)
        self._step = min(campaign.step for campaign in self._campaigns)
        self._tapes = Tapes.of(runner, self._step)
        self._pool = calls.make_pool(job.problem, self._workers) if job.problem.host else None
        self._compiler = ThreadPoolExecutor(4)
        self._early: Status | None = None
        self._is_idle = self._is_warm = self._has_warned = False
        self._is_saved = True
        self._saver = CallSaver(self._pool, self._campaigns)

    @property
    def done(self) -> int:
        return self._step if self.unit == "step" else min(campaign.n_finished for campaign in self._campaigns)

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
        with self._saver.meanwhile(self._tapes):
            result = self._result(early)
        self._is_saved = True
        return self._saver.latest(result, self._tapes) if early is Status.RUNNING else result

    def partial_result(self) -> Result | None:
        self._early = Status.STOPPED
        with contextlib.suppress(Exception):  # the error that ended the run may well come again
            self._end()
        if not any(campaign.n_finished or campaign.step >= 0 for campaign in self._campaigns):
            return None
        result = self.result(Status.STOPPED)
        status = np.where(result.status == Status.STOPPED, Status.RUNNING, result.status)
        return dataclasses.replace(result, status=status.astype(np.int32)[()])

    def close(self) -> None:
        if self._pool is not None:
            self._pool.close()
        self._compiler.shutdown(wait=False)

    def _result(self, early: Status | None) -> Result:
        campaigns, like = self._campaigns, form_of(self._campaigns)
        updates = [campaign.view(like) for campaign in campaigns]
        saved = [campaign.saved() for campaign in campaigns]
        if len({campaign.state.widths for campaign in campaigns}) > 1:  # all runs must have one form
            saved = [
                own
                if own.state.widths == update.state.widths
                else own.replace(state=update.state, queue=None)
                for own, update in zip(saved, updates)
            ]
        early = early or (self._early if any(map(self._room, campaigns)) or self._in_flight else None)
        answers = [self._client.answer(run, update.state) for run, update in enumerate(updates)]
        result = result_of(self._runner, updates, answers, saved, self._tapes, early)
        if early is not None:
            return result
        is_over = np.reshape(list(map(self._is_exhausted, campaigns)), np.shape(result.status))
        reason = Status.STOPPED if self._client.resampler.may_miss_points else Status.EXHAUSTED
        status = np.where(is_over & (result.status <= Status.CONVERGED), reason, result.status)
        return dataclasses.replace(result, status=status.astype(np.int32)[()])

    def _end(self) -> None:
        """Take in the calls that ended while the run was busy, and hand out no more."""
        self._is_idle = True
        if self._pool is not None:
            self._pool.collect()
            self._report()
            self._learn()
        is_exhausted = any(campaign.is_exhausted for campaign in self._campaigns)
        if self._early is None and is_exhausted and self._client.resampler.may_miss_points:
            warnings.warn(NO_MORE_ALLOWED, stacklevel=7)

    @property
    def _in_flight(self) -> int:
        return sum(campaign.n_pending for campaign in self._campaigns)

    @property
    def _can_learn(self) -> bool:
        return any(campaign.n_missing <= 0 for campaign in self._campaigns)

    def _room(self, campaign: Campaign) -> int:
        """How many more points a campaign may hand out."""
        room = budget.room(self._runner.job, campaign.step, campaign.size, campaign.evals)
        if room <= 0 or self._runner.has_converged(campaign.state):
            return 0
        if campaign.in_whole_steps and self._is_exhausted(campaign):
            return 0
        return max(room - len(campaign.queue.rows(PENDING, FINISHED, RECALLED)), 0)

    def _is_exhausted(self, campaign: Campaign) -> bool:
        if "new_points" not in self._runner.job.plan.features:
            return False
        is_complete = len(campaign.ledger.words) >= self._client.resampler.domain.size
        if campaign.in_whole_steps:
            return is_complete and not len(campaign.queue.stage)
        return campaign.is_exhausted or (is_complete and not campaign.ledger.failures.any())

    def _hand_out(self) -> None:
        workers = self._workers
        for campaign in sorted(
            self._campaigns, key=lambda each: each.n_finished + each.n_pending if workers else 0
        ):
            wanted = workers - self._in_flight if workers else campaign.n_missing
            for n in [1] * wanted if workers and self._runner.job.plan.facts.surrogate else [wanted]:
                if (n := min(n, self._room(campaign))) <= 0:
                    break
                with self._saver.meanwhile(self._tapes):
                    rows = campaign.hand_out(n)
                if len(rows):
                    self._submit(campaign, rows)

    def _submit(self, campaign: Campaign, rows: np.ndarray) -> None:
        job, queue = self._runner.job, campaign.queue.take(rows)
        if self._pool is None:
            campaign.report(rows, self._client.evaluate(campaign.state, queue.trials))
            self._is_saved = False
            return
        tickets = queue.ticket.astype(int) * len(self._campaigns) + campaign.run
        for call in calls.calls_for(
            job.problem, job.layout, job.args, queue.trials.x, tickets, bool(self._workers)
        ):
            self._pool.submit(call)

    def _wait(self) -> None:
        assert self._pool is not None
        controls, first = self._runner.job.controls, self._campaigns[0]
        grace = 0 if self._workers else max(_GRACE_SECONDS, _GRACE_SHARE * (controls.max_time or 0))
        try:
            until = min(time.monotonic() + _PAUSE_SECONDS, controls.deadline + grace)
            self._pool.wait(until, for_all=not self._workers and form_of(self._campaigns) is not None)
        except BaseException:
            with contextlib.suppress(Exception):  # the first error is the one to show
                self._report()
            raise
        self._report()
        if time.monotonic() > controls.deadline + grace:
            self._early = Status.TIME
        elif not self._is_warm and (like := form_of(self._campaigns)) is not None:
            self._is_warm = True
            if not first.has_begun:
                self._saver.save_now(self._tapes)
                with self._saver.meanwhile(self._tapes):
                    self._client.warm_up(first.state, like, self._compiler)

    def _report(self) -> None:
        assert self._pool is not None
        finished, self._pool.finished = self._pool.finished, []
        if not finished:
            return
        self._is_saved = False
        enter(self._campaigns, finished)
        if self._workers and form_of(self._campaigns) is None and not self._has_warned:
            self._has_warned = self._campaigns[0].n_finished >= _MANY_FAILURES
            if self._has_warned:
                warnings.warn(
                    "So far every call of fun has given None, NaN or an infinity. The run goes on.",
                    stacklevel=2,
                )

    def _learn(self) -> None:
        """Take the steps that the finished calls allow. In steps, all the runs wait for each other."""
        while self._can_learn and (self._workers or not self._in_flight):
            if self._step < 0:  # the first step waits for the compiler
                self._saver.save_now(self._tapes)
            with self._saver.meanwhile(self._tapes):
                updates = [campaign.learn(form_of(self._campaigns)) for campaign in self._campaigns]
                if self._runner.job.controls.keep:
                    self._tapes = self._tapes.then(self._runner, tape_of(self._runner, updates))
                self._after_step()
        if self._step >= 0:
            self._record()

    def _after_step(self) -> None:
        """Take the record, call the callback and check the clock."""
        steps = [each.step for each in self._campaigns if self._room(each) or each.n_pending]
        before, self._step = self._step, min(steps) if steps else max(each.step for each in self._campaigns)
        self._is_saved = False
        self._record()
        is_due = self._step > before and (self._step > 0 or budget.last_step(self._runner.job) == 0)
        self._early = self._early or reason_to_stop(self._runner, lambda: self._states() if is_due else None)

    def _states(self) -> list[Progress] | None:
        """The states whose fronts are shown, or None while failures alone hide the number of objectives."""
        like, widths = form_of(self._campaigns), self._campaigns[0].state.widths
        if like is None:
            return [each.state for each in self._campaigns] if widths is not None and widths[0] > 1 else None
        return [
            each.state if each.state.widths == like.widths else each.view(like).state
            for each in self._campaigns
        ]

    def _record(self) -> None:
        runner, record = self._runner, self._runner.job.controls.record
        if (
            record is None
            or self._step % runner.job.controls.record_every
            or self._step <= self._tapes.recorded
        ):
            return
        if (states := self._states()) is None:
            return
        front = runner.front(states)
        runs = [front]
        if runner.chunks.lead:
            runs = [map_points(operator.itemgetter(i), front) for i in range(len(states))]
        with as_the_caller_set():
            tapes = [Tape(stacked([recorded(record, *each)])) for each in runs]
        if not runner.record_bytes:  # known only now
            runner.record_bytes = limits.tree_bytes(tapes[0].records)
            limits.check_job(runner.job, len(runs), runner.record_bytes)
        evals = np.reshape([each.evals for each in self._campaigns], (-1,) * runner.chunks.lead + (1,))
        tape = stacked_tapes(runner.chunks, tapes)._replace(steps=[self._step], evals=evals)
        self._tapes = self._tapes.then(runner, tape)
