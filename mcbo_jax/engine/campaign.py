"""One run whose points are handed out and reported in any order.

The method learns from a step's worth of finished trials at a time, so its programs keep their shapes. Until
there are that many, they wait in the queue, and `view` shows what the method would make of them.
"""

from collections.abc import Iterable
from typing import NamedTuple

import jax
import numpy as np

from mcbo_jax.core.types import ABSENT, Points, Trials
from mcbo_jax.engine import steps
from mcbo_jax.engine.plan import Job
from mcbo_jax.engine.queue import FILLER, FINISHED, PENDING, RECALLED, SET_ASIDE, WAITING, Queue, extended
from mcbo_jax.engine.result import Outcome, Rows, Status
from mcbo_jax.engine.state import State, total
from mcbo_jax.engine.stepwise import StepwiseEngine, counted, fitted
from mcbo_jax.model import tables
from mcbo_jax.model.evaluation import Values, constraint_scale, grade
from mcbo_jax.model.grid import Grid
from mcbo_jax.model.ledger import Ledger
from mcbo_jax.model.renewal import Known, Seeds


class Lesson(NamedTuple):
    """The outcome of a step: the new state, and the tickets and rows of the trials that cost a call."""

    state: State
    tickets: np.ndarray
    rows: Rows | None


class Campaign:
    def __init__(self, engine: StepwiseEngine, run: int, state: State) -> None:
        job = engine.job
        self.engine, self.run, self.state = engine, run, state.bare()
        # Kept beside the state, since reading them from it would wait for its program.
        self.step, self._evals = int(np.asarray(state.step)), int(total(state.evals))
        self.in_whole_steps = job.plan.traits.trials is None
        self.is_exhausted = False  # whether the last request found no new point
        self._remembers = job.plan.facts.host and not job.problem.noisy
        self._renews = self._remembers and job.plan.traits.explores
        self._recalls = (
            self._remembers and self.in_whole_steps and self._grid.is_finite and bool(job.problem.fun)
        )
        none = Trials.bare(np.empty((0, job.layout.size), job.plan.facts.dtype), 0)
        queue = jax.device_get(state.queue) or extended(None, none, 0)
        self.queue: Queue = queue.take(np.flatnonzero(queue.stage != FILLER))
        self._next_ticket = int(self.queue.ticket.max(initial=-1)) + 1
        self.ledger = self._first_ledger(jax.device_get(state.ledger))
        self.form = self._settled_form()
        engine.learn(self.form or state.like)

    @property
    def size(self) -> int:
        """How many finished trials the method needs for its next step."""
        plan = self.engine.job.plan
        return plan.n_first if self.state.memory is None else plan.traits.proposals

    @property
    def spent(self) -> int:
        """The number of evaluations so far, including those that are under way."""
        return self._evals + len(self.queue.rows(PENDING, FINISHED))

    def saved(self) -> State:
        return self.state.replace(
            queue=self.queue.without_nan() if len(self.queue.stage) else None,
            ledger=self.ledger if self._remembers else None,
        )

    def give_up_pending(self) -> None:
        """The calls that were under way when the run was saved are made again."""
        self.queue = self.queue.moved(self.queue.rows(PENDING), WAITING)

    def retry_failures(self, has_ended: bool) -> None:
        """Give failed points another try in a run that goes on, since the function may have been mended.

        A run that was only interrupted must go on as if it had not been, unless nothing has worked so far.
        """
        if self.ledger.failures.all() and self._recalls:
            self.ledger = Ledger.empty()
        elif self.ledger.failures.all() or has_ended:
            self.ledger = self.ledger.with_another_try()

    def hand_out(self, n: int, *, or_repeats: bool = False, recalls: bool = True) -> np.ndarray:
        """Mark n trials as pending, and return their rows in the queue. There are fewer if none are left."""
        tickets: list[int] = []
        self.is_exhausted = False
        while len(tickets) < n and (len(self.queue.rows(WAITING)) or self._draw(n - len(tickets))):
            rows = self.queue.rows(WAITING)[: n - len(tickets)]
            rows = self._cleared(rows, or_repeats or self.in_whole_steps)
            rows = self._not_recalled(rows) if self._recalls and recalls else rows
            self.queue = self.queue.moved(rows, PENDING)
            tickets += self.queue.ticket[rows].tolist()
            if not len(rows) or (self.is_exhausted and not or_repeats):
                break
        return self.rows_of(tickets)

    def rows_of(self, tickets: Iterable[int] | np.ndarray) -> np.ndarray:
        return np.searchsorted(self.queue.ticket, np.asarray(tickets, int))

    def add(self, x: np.ndarray) -> np.ndarray:
        """Points that were never asked for, as pending rows."""
        trials = Trials.bare(x, self.step)
        parents = (self.spent + trials.row) % self.engine.job.plan.facts.n_agents
        self._extend(trials._replace(parent=parents.astype(np.int32), row=0 * trials.row))
        rows = np.arange(len(self.queue.stage) - len(x), len(self.queue.stage))
        self.queue = self.queue.moved(rows, PENDING)
        return rows

    def report(self, rows: np.ndarray, values: Values | None, x: np.ndarray | None = None) -> None:
        """Enter the values of pending trials.

        `x` holds the points that were evaluated, if those were others.
        """
        ledger = self.ledger
        if values is not None:
            brings_aux = self.form is not None and self.form.aux is None and values.aux is not None
            if brings_aux or (self.form is None and tables.has_sound_row(values)):
                self.form = tables.take(values, slice(0))
        if self._remembers:
            failed = np.ones(len(rows), bool) if values is None else tables.failed_rows(values)
            stored = (values or tables.failures(len(rows), (1, 0, 0))) if self._recalls else None
            asked = self._grid.hashes(self.queue.trials.x[rows])
            told = asked if x is None or not (self._renews or self._recalls) else self._grid.hashes(x)
            ledger = ledger.entered(told, failed, stored)
            if self._renews and x is not None and len(replaced := np.setdiff1d(asked, told)):
                # As failures, these are not asked for again, but may still be told.
                ledger = ledger.entered(replaced, np.ones(len(replaced), bool))
        self.queue, self.ledger = self.queue.filled(rows, values).moved(rows, FINISHED, x), ledger
        if self._recalls:
            self._not_recalled(self.queue.rows(WAITING))

    def set_aside(self, rows: np.ndarray) -> None:
        """Count these reported trials as failures, but keep them from the method."""
        self.state, self._evals = counted(self.state, len(rows), len(rows)), self._evals + len(rows)
        self.queue = self.queue.moved(rows, SET_ASIDE)

    def forget(self, rows: np.ndarray) -> None:
        self.queue = self.queue.take(np.delete(np.arange(len(self.queue.stage)), rows))

    def learn(self, like: Values | None = None) -> Lesson | None:
        """Take one step, if enough trials have finished. `like` is the form of the values of other runs."""
        rows = self.queue.rows(FINISHED, RECALLED)[: self.size]
        if len(rows) < self.size:
            return None
        lesson, rest = self._taught(rows, like), np.ones(len(self.queue.stage), bool)
        rest[rows] = False
        if self.state.memory is None:  # further random points are no longer needed
            rest &= (self.queue.stage != WAITING) | (self.queue.trials.step < 0)
        counts = self.step + 1, self._evals + len(lesson.tickets)
        self.state, self.queue, (self.step, self._evals) = (
            lesson.state,
            self.queue.take(np.flatnonzero(rest)),
            counts,
        )
        return lesson

    def view(self, like: Values | None = None) -> Lesson:
        """As `learn`, from however few trials have finished, and without keeping the new state."""
        rows = self.queue.rows(FINISHED, RECALLED)[: self.size]
        if not len(rows) and (like is None or self.state.memory is not None):
            return Lesson(self.state, rows, None)
        lesson = self._taught(rows, like)
        if self.state.memory is None:
            return lesson
        counts = {"evals": lesson.state.evals, "failed": lesson.state.failed}
        if self.in_whole_steps and lesson.state.widths == self.state.widths:
            return lesson._replace(state=fitted(self.state, lesson.state.like).replace(**counts))
        return lesson._replace(state=lesson.state.replace(step=self.state.step))

    def glance(self, like: Values | None) -> tuple[Lesson, Outcome]:
        """Count and list the finished trials without any program, so that a checkpoint need not wait for one.

        The rows to show are the agents, or these trials if there are no agents yet.
        """
        job, state, queue = self.engine.job, self.state, self.queue.take(self.queue.rows(FINISHED))
        x, n = queue.trials.x, job.plan.facts.n_agents
        # One more row, of a failure, stands in for the trials if there are none.
        x = np.concatenate([x, np.asarray(state.bounds[:1])])
        if like is None:
            rows = Rows(x, np.empty((len(x), 0)), np.full(len(x), np.inf), None)
        else:
            parts = tables.alike(
                queue.values or tables.failures_like(like, len(x) - 1), tables.failures_like(like, 1)
            )
            rows = _graded(job, state, x, jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts))
        finished = tables.take(rows, slice(-1))
        after = counted(state, len(finished.x), (~np.isfinite(finished.fun[:, :1]).any(axis=1)).sum())
        if state.memory is None:
            after, shown = (
                after.replace(step=np.int32(self.step + 1)),
                tables.take(rows, np.arange(n) % max(len(x) - 1, 1)),
            )
        else:
            shown = steps.agents(job.plan, job.setup, jax.device_get(state))
        outcome = Outcome(shown, np.zeros_like(shown.fun), np.asarray(Status.RUNNING), None)
        return Lesson(after, queue.ticket, finished if self.engine.output.keep else None), outcome

    def _taught(self, rows: np.ndarray, like: Values | None) -> Lesson:
        """Tell the method these rows of the queue. A short batch is filled with copies that it ignores."""
        queue, is_present, like = self.queue, np.arange(self.size) < len(rows), self.form or like
        if len(rows) < len(queue.stage) or not is_present.all():
            if not len(queue.stage):
                queue = extended(None, Trials.bare(np.asarray(self.state.bounds[:1]), 0), 0)
            queue = queue.take(np.resize(rows if len(rows) else [0], self.size).astype(int))
        trials = queue.trials._replace(operator=np.where(is_present, queue.trials.operator, np.int32(ABSENT)))
        values, paid = queue.values, is_present & (queue.stage == FINISHED)
        is_settled, like = like is not None, like or self.state.like
        if like is not None and not (values is not None and tables.have_one_form(values, like)):
            blank = tables.failures_like(like, self.size)
            is_stray = values is None or (is_settled and values.widths != like.widths)
            values = blank if values is None or is_stray else tables.alike(values, blank)[0]
        state, shown = self.engine.tell(self.run, self.state, trials, values, paid)
        kept = tables.take(jax.device_get(shown), paid) if self.engine.output.keep else None
        return Lesson(state, queue.ticket[paid], kept)

    def _draw(self, wanted: int) -> bool:
        """Add trials to the queue, if the method can go on without those that are in it."""
        trials, state = self.queue.trials, self.state
        if self.in_whole_steps and len(trials.x):
            return False
        one_by_one = state.memory is not None and self.engine.job.plan.facts.surrogate
        # Each batch has a step number of its own, from which its random numbers come.
        place = (
            int((trials.step.astype(int) * self.size + trials.row).max(initial=self.step * self.size - 1)) + 1
        )
        step, row = (
            divmod(place, self.size) if one_by_one else (int(trials.step.max(initial=self.step - 1)) + 1, 0)
        )
        if state.memory is not None and len(self.queue.rows(FINISHED)):
            state = self.view().state
        outlook = self.engine.outlook(row, trials.x[self.queue.rows(PENDING)])
        count = 1 if one_by_one or self.in_whole_steps else -(-wanted // max(self.size, 1))
        batches = [
            self.engine.ask(self.run, state.replace(step=np.asarray(step + i, np.int32)), outlook)
            for i in range(count)
        ]
        new = jax.tree.map(lambda *leaves: np.concatenate(leaves), *batches)
        self._extend(tables.take(new, [row]) if one_by_one else new)
        return bool(len(new.x))

    def _extend(self, trials: Trials) -> None:
        self.queue = extended(self.queue, trials, self._next_ticket)
        self._next_ticket += len(trials.x)

    def _cleared(self, rows: np.ndarray, or_repeats: bool) -> np.ndarray:
        """These rows, once each holds a point that is new and allowed. If none is left, they end early."""
        renewal, trials = self.engine.renewal, self.queue.trials
        if not self._renews and renewal.is_allowed is None:
            return rows
        pending = trials.x[self.queue.rows(PENDING)]
        seeds = Seeds(np.asarray(self.state.key), trials.step[rows] + 1, trials.row[rows])
        known = Known(self.ledger, self._grid.hashes(pending)) if self._renews else None
        x, self.is_exhausted = renewal.cleared(trials.x[rows], seeds, known, self._anchors, or_repeats)
        self.queue = self.queue.moved(rows[: len(x)], WAITING, x)
        return rows[: len(x)]

    def _anchors(self) -> np.ndarray:
        setup = self.engine.setups[self.run]
        return np.asarray(setup.x0 if self.state.memory is None else setup.method.agents(self.state.memory).x)

    def _not_recalled(self, rows: np.ndarray) -> np.ndarray:
        """Fill in the rows whose values the ledger has. Of the others, return one for each point."""
        hashes = self._grid.hashes(self.queue.trials.x[rows])
        places = self.ledger.places(hashes)
        is_known = (places >= 0) & (self.ledger.values is not None)
        if is_known.any():
            values = tables.take(self.ledger.values, places[is_known])
            values = values if values.widths != (1, 0, 0) or tables.has_sound_row(values) else None
            self.queue = self.queue.filled(rows[is_known], values).moved(rows[is_known], RECALLED)
        is_new = ~is_known & ~np.isin(
            hashes, self._grid.hashes(self.queue.trials.x[self.queue.rows(PENDING)])
        )
        return np.sort(rows[is_new][np.unique(hashes[is_new], return_index=True)[1]])

    @property
    def _grid(self) -> Grid:
        return self.engine.renewal.grid

    def _first_ledger(self, saved: Ledger | None) -> Ledger:
        setup = self.engine.job.setup
        if saved is not None:
            saved = saved._replace(values=saved.values if self._recalls else None)
            return saved if saved.words[:, 0].all() else tables.take(saved, saved.words[:, 0] > 0)
        if setup.f0 is None or not self._remembers:
            return Ledger.empty()
        hashes, failed = self._grid.hashes(np.asarray(setup.x0)), tables.failed_rows(setup.f0)
        return Ledger.empty().entered(hashes, failed, setup.f0 if self._recalls else None)

    def _settled_form(self) -> Values | None:
        """The shapes that new outputs must match, or None while every call so far has failed."""
        job, state, values = self.engine.job, self.state, self.queue.values
        if values is not None and tables.has_sound_row(values):
            return tables.take(values, slice(0))
        if not job.plan.facts.host or job.setup.f0 is not None or total(state.evals) > total(state.failed):
            return state.like or (job.setup.f0 and tables.take(job.setup.f0, slice(0))) or job.like
        return None


def _graded(job: Job, state: State, x: np.ndarray, values: Values) -> Rows:
    """Evaluations as the user sees them, computed in NumPy."""
    tolerance = job.setup.tolerance
    scale = np.asarray(state.scale) if state.widths == values.widths else constraint_scale(values, tolerance)
    f, violation = grade(values, job.plan.signs(values.widths[0]), scale, tolerance)  # type: ignore[arg-type]
    return steps.shown(job.plan, Points(x, f, violation, values.aux))  # type: ignore[arg-type]
