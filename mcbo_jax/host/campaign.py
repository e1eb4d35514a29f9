"""One run whose points are handed out and reported in any order.

The method learns from a step's worth of finished trials at a time, so its programs keep their shapes. Until
there are that many, they wait in the queue, and `view` shows what the method would make of them.
"""

from collections.abc import Iterable
from typing import NamedTuple

import jax
import numpy as np

from mcbo_jax.host import paid
from mcbo_jax.host.client import Client, as_failures, in_form_of
from mcbo_jax.host.ledger import Ledger
from mcbo_jax.host.queue import FILLER, FINISHED, PENDING, RECALLED, SET_ASIDE, WAITING, Queue, extended
from mcbo_jax.host.resampling import Known, Seeds
from mcbo_jax.kernel.answer import Answer, Status
from mcbo_jax.kernel.counters import total
from mcbo_jax.kernel.state import Progress, State, outputs_of
from mcbo_jax.kernel.step import graded
from mcbo_jax.kernel.tape import Rows, agents, shown
from mcbo_jax.methods.points import ABSENT, Trials
from mcbo_jax.problem import batches
from mcbo_jax.problem.evaluation import Values, constraint_scale
from mcbo_jax.results.snapshot import Snapshot


class Update(NamedTuple):
    """What a step gives."""

    state: Progress
    n_paid: int = 0  # its trials that cost a call
    rows: Rows | None = None  # with `keep`, those of them that no earlier result lists


class Campaign:
    def __init__(self, client: Client, run: int, snapshot: Snapshot) -> None:
        job, self.client, self.run = client.job, client, run
        self.state, self._identity, self._domain = snapshot.state, snapshot.identity, client.resampler.domain
        # Kept beside the state, since reading them from it would wait for its program.
        self.step, self.evals = int(np.asarray(self.state.step)), int(total(self.state.evals))
        self.in_whole_steps = not job.plan.any_order
        self.is_exhausted = False  # whether the last request found no new point
        self._remembers = job.plan.facts.host and not job.problem.noisy
        self._renews = self._remembers and "new_points" in job.plan.features
        is_small_space = self._domain.is_finite and bool(job.problem.fun)
        self._recalls = self._remembers and self.in_whole_steps and is_small_space
        none = Trials.bare(np.empty((0, job.layout.size), job.plan.facts.dtype), 0)
        queue = jax.device_get(snapshot.queue) or extended(None, none, 0)
        self.queue: Queue = queue.take(np.flatnonzero(queue.stage != FILLER))
        self._next_ticket = int(self.queue.ticket.max(initial=-1)) + 1
        self._listed = self.queue.ticket[self.queue.rows(FINISHED)]  # an earlier result has these already
        self.ledger = self._first_ledger(jax.device_get(snapshot.ledger))
        self.form, self._paid = self._settled_form(), snapshot.paid
        if self._remembers and snapshot.ledger is None and job.setup.f0 is not None:
            self._note_paid(np.clip(np.asarray(job.setup.x0), *job.setup.box[:2]), job.setup.f0)
        client.runner.set_output_shapes(self.form or outputs_of(self.state))

    @property
    def has_begun(self) -> bool:
        return isinstance(self.state, State)

    @property
    def size(self) -> int:
        """How many finished trials the method needs for its next step."""
        return self.client.job.plan.proposals if self.has_begun else self.client.job.plan.n_first

    @property
    def n_missing(self) -> int:
        """How many of those have yet to finish."""
        return self.size - len(self.queue.rows(FINISHED, RECALLED))

    @property
    def n_pending(self) -> int:
        return len(self.queue.rows(PENDING))

    @property
    def n_finished(self) -> int:
        """The number of evaluations so far."""
        return self.evals + len(self.queue.rows(FINISHED))

    @property
    def _is_dear(self) -> bool:
        return self.n_finished <= paid.MOST_EVALUATIONS and not self.client.job.problem.noisy

    def _note_paid(self, x: np.ndarray, values: Values) -> None:
        if self._is_dear:
            self._paid = paid.with_evaluations(self.client.job, self._paid, x, values)

    def saved(self) -> Snapshot:
        queue = self.queue.without_nan() if len(self.queue.stage) else None
        ledger = self.ledger if self._remembers else None
        return Snapshot(
            self.state, self._identity, None, queue, ledger, self._paid if self._is_dear else None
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
        parents = (self.n_finished + self.n_pending + trials.row) % self.client.job.plan.facts.n_agents
        self._extend(trials._replace(parent=parents.astype(np.int32), row=0 * trials.row))
        rows = np.arange(len(self.queue.stage) - len(x), len(self.queue.stage))
        self.queue = self.queue.moved(rows, PENDING)
        return rows

    def report(self, rows: np.ndarray, values: Values | None, x: np.ndarray | None = None) -> None:
        """Enter the values of pending trials. Pass `x` if other points were evaluated in their place."""
        ledger = self.ledger
        if values is not None:
            brings_aux = self.form is not None and self.form.aux is None and values.aux is not None
            if brings_aux or (self.form is None and batches.has_sound_row(values)):
                self.form = batches.form(values)
        if self._remembers:
            failed = np.ones(len(rows), bool) if values is None else batches.failed_rows(values)
            stored = (values or batches.failures(len(rows), (1, 0, 0))) if self._recalls else None
            asked = self._domain.hashes(self.queue.trials.x[rows])
            told = asked if x is None or not (self._renews or self._recalls) else self._domain.hashes(x)
            ledger = ledger.entered(told, failed, stored)
            if self._renews and x is not None and len(replaced := np.setdiff1d(asked, told)):
                # As failures, these are not asked for again, but may still be told.
                ledger = ledger.entered(replaced, np.ones(len(replaced), bool))
        self.queue, self.ledger = self.queue.filled(rows, values).moved(rows, FINISHED, x), ledger
        facts = self.client.job.plan.facts
        if values is not None and (facts.host or facts.surrogate or x is not None):
            self._note_paid(self.queue.trials.x[rows], values)
        if self._recalls:
            self._not_recalled(self.queue.rows(WAITING))

    def set_aside(self, rows: np.ndarray) -> None:
        """Count these reported trials as failures, but keep them from the method."""
        self.state, self.evals = self.state.counting(len(rows), len(rows)), self.evals + len(rows)
        self.queue = self.queue.moved(rows, SET_ASIDE)

    def forget(self, rows: np.ndarray) -> None:
        self.queue = self.queue.take(np.delete(np.arange(len(self.queue.stage)), rows))

    def learn(self, like: Values | None = None) -> Update | None:
        """Take one step, if enough trials have finished. `like` is the form of the values of other runs."""
        rows = self.queue.rows(FINISHED, RECALLED)[: self.size]
        if len(rows) < self.size:
            return None
        update, stays = self._update(rows, like), np.ones(len(self.queue.stage), bool)
        stays[rows] = False
        if not self.has_begun:  # further random points are no longer needed
            stays &= (self.queue.stage != WAITING) | (self.queue.trials.step < 0)
        after = (
            update.state,
            self.queue.take(np.flatnonzero(stays)),
            self.step + 1,
            self.evals + update.n_paid,
        )
        self.state, self.queue, self.step, self.evals = after
        return update

    def view(self, like: Values | None = None) -> Update:
        """As `learn`, from however few trials have finished, and without keeping the new state."""
        rows = self.queue.rows(FINISHED, RECALLED)[: self.size]
        if not len(rows) and (like is None or self.has_begun):
            return Update(self.state)
        update = self._update(rows, like)
        if not self.has_begun:
            return update
        state = update.state.replace(step=self.state.step)
        # A method that takes whole steps must not see part of one, so only the counts change.
        if self.in_whole_steps and state.widths == self.state.widths:
            state = in_form_of(outputs_of(state), self.state).replace(evals=state.evals, failed=state.failed)
        return update._replace(state=state)

    def glance(self, like: Values | None) -> tuple[Update, Answer]:
        """Count and list the finished trials without any program, so that a checkpoint need not wait for one.

        The answer holds the agents, or these trials if there are no agents yet.
        """
        job, state, queue = self.client.job, self.state, self.queue.take(self.queue.rows(FINISHED))
        n = len(queue.stage)
        x = np.concatenate([queue.trials.x, self._corner])  # a failure, which stands in if there is no trial
        rows = as_failures(x)
        if like is not None:
            parts = batches.alike(
                queue.values or batches.failures_like(like, n), batches.failures_like(like, 1)
            )
            values = jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)
            is_scaled = isinstance(state, State) and state.widths == values.widths
            scale = np.asarray(state.scale) if is_scaled else constraint_scale(values, job.setup.tolerance)  # type: ignore[attr-defined]
            rows = shown(job.plan, graded(job.plan, job.setup, x, values, scale))  # type: ignore[arg-type]
        after = state.counting(n, n - np.isfinite(rows.fun[:n, :1]).sum())
        if isinstance(state, State):
            best = agents(job.plan, job.setup, jax.device_get(state))
        else:
            best = batches.take(rows, np.arange(job.plan.facts.n_agents) % max(n, 1))
            after = after.replace(step=np.int32(self.step + 1))
        update = Update(after, n, self._kept(batches.take(rows, slice(n)), queue.ticket))
        return update, Answer(best, np.zeros_like(best.fun), np.asarray(Status.RUNNING))

    def _update(self, rows: np.ndarray, like: Values | None) -> Update:
        """Tell the method these rows of the queue. A short batch is filled with copies that it ignores."""
        queue, is_present, like = self.queue, np.arange(self.size) < len(rows), self.form or like
        if len(rows) < len(queue.stage) or not is_present.all():
            if not len(queue.stage):
                queue = extended(None, Trials.bare(self._corner, 0), 0)
            queue = queue.take(np.resize(rows if len(rows) else [0], self.size).astype(int))
        trials = queue.trials._replace(operator=np.where(is_present, queue.trials.operator, np.int32(ABSENT)))
        values, is_paid = queue.values, is_present & (queue.stage == FINISHED)
        is_settled, like = like is not None, like or outputs_of(self.state)
        if like is not None and not (values is not None and batches.have_one_form(values, like)):
            blank = batches.failures_like(like, self.size)
            is_stray = values is None or (is_settled and values.widths != like.widths)
            values = blank if values is None or is_stray else batches.alike(values, blank)[0]
        state, new = self.client.tell(self.run, self.state, trials, values, is_paid)
        return Update(state, int(is_paid.sum()), self._kept(new, queue.ticket, is_paid))

    def _kept(self, rows: Rows, tickets: np.ndarray, is_paid: np.ndarray | bool = True) -> Rows | None:
        if not self.client.job.controls.keep:
            return None
        return batches.take(jax.device_get(rows), is_paid & ~np.isin(tickets, self._listed))

    @property
    def _corner(self) -> np.ndarray:
        """A point for a row that only fills a batch."""
        return np.asarray(self._identity.bounds[:1])

    def _draw(self, wanted: int) -> bool:
        """Add trials to the queue, if the method can go on without those that are in it."""
        trials, state = self.queue.trials, self.state
        if self.in_whole_steps and len(trials.x):
            return False
        job = self.client.job
        has_surrogate = self.has_begun and job.plan.facts.surrogate
        # Each batch has a step number of its own, from which its random numbers come.
        step, row = int(trials.step.max(initial=self.step - 1)) + 1, 0
        if has_surrogate:
            places = trials.step.astype(int) * self.size + trials.row
            step, row = divmod(int(places.max(initial=self.step * self.size - 1)) + 1, self.size)
        if self.has_begun and len(self.queue.rows(FINISHED)):
            state = self.view().state
        one_by_one = has_surrogate and row < job.method._surrogate_rows(
            job.plan.facts, job.controls.max_evals, step
        )
        query = self.client.query(row if one_by_one else -1, trials.x[self.queue.rows(PENDING)])
        count = 1 if has_surrogate or self.in_whole_steps else -(-wanted // max(self.size, 1))
        drawn = [
            self.client.ask(self.run, state.replace(step=np.asarray(step + i, np.int32)), query)
            for i in range(count)
        ]
        new = jax.tree.map(lambda *leaves: np.concatenate(leaves), *drawn)
        self._extend(batches.take(new, slice(row, row + 1 if one_by_one else None)))
        return bool(len(new.x))

    def _extend(self, trials: Trials) -> None:
        self.queue = extended(self.queue, trials, self._next_ticket)
        self._next_ticket += len(trials.x)

    def _cleared(self, rows: np.ndarray, or_repeats: bool) -> np.ndarray:
        """These rows, once each holds a point that is new and allowed. If none is left, they end early."""
        resampler, trials = self.client.resampler, self.queue.trials
        if not self._renews and resampler.is_allowed is None:
            return rows
        pending = trials.x[self.queue.rows(PENDING)]
        seeds = Seeds(np.asarray(self.state.key), trials.step[rows] + 1, trials.row[rows])
        known = Known(self.ledger, self._domain.hashes(pending)) if self._renews else None
        x, self.is_exhausted = resampler.cleared(trials.x[rows], seeds, known, self._anchors, or_repeats)
        self.queue = self.queue.moved(rows[: len(x)], WAITING, x)
        return rows[: len(x)]

    def _anchors(self) -> np.ndarray:
        setup, state = self.client.runner.setups[self.run], self.state
        return np.asarray(setup.method.agents(state.memory).x if isinstance(state, State) else setup.x0)

    def _not_recalled(self, rows: np.ndarray) -> np.ndarray:
        """Fill in the rows whose values the ledger has. Of the others, return one for each point."""
        hashes = self._domain.hashes(self.queue.trials.x[rows])
        places = self.ledger.places(hashes)
        is_known = (places >= 0) & (self.ledger.values is not None)
        if is_known.any():
            values = batches.take(self.ledger.values, places[is_known])
            values = values if values.widths != (1, 0, 0) or batches.has_sound_row(values) else None
            self.queue = self.queue.filled(rows[is_known], values).moved(rows[is_known], RECALLED)
        pending = self._domain.hashes(self.queue.trials.x[self.queue.rows(PENDING)])
        is_new = ~is_known & ~np.isin(hashes, pending)
        return np.sort(rows[is_new][np.unique(hashes[is_new], return_index=True)[1]])

    def _first_ledger(self, saved: Ledger | None) -> Ledger:
        setup = self.client.job.setup
        if saved is not None:
            saved = saved._replace(values=saved.values if self._recalls else None)
            return saved if saved.words[:, 0].all() else batches.take(saved, saved.words[:, 0] > 0)
        if setup.f0 is None or not self._remembers:
            return Ledger.empty()
        hashes, failed = self._domain.hashes(np.asarray(setup.x0)), batches.failed_rows(setup.f0)
        return Ledger.empty().entered(hashes, failed, setup.f0 if self._recalls else None)

    def _settled_form(self) -> Values | None:
        """The shapes that new outputs must match, or None while every call so far has failed."""
        job, state, values = self.client.job, self.state, self.queue.values
        if values is not None and batches.has_sound_row(values):
            return batches.form(values)
        if not job.plan.facts.host or job.setup.f0 is not None or total(state.evals) > total(state.failed):
            return outputs_of(state) or (job.setup.f0 and batches.form(job.setup.f0)) or job.outputs
        return None
