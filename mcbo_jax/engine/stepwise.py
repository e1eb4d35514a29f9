"""Runs whose points Python evaluates, one step a call, so that an exception keeps its type and costs one
step.
"""

import math
from collections.abc import Iterator

import jax
import numpy as np
from jax import Array

from mcbo_jax.core.types import Points
from mcbo_jax.engine import limits, steps
from mcbo_jax.engine.calls import Caller
from mcbo_jax.engine.completion import knowing
from mcbo_jax.engine.engine import Engine, Kept, Leg, first_state, shapes
from mcbo_jax.engine.plan import Job, Plan, Setup
from mcbo_jax.engine.programs import Program
from mcbo_jax.engine.result import Rows
from mcbo_jax.engine.state import State, total
from mcbo_jax.model import tables
from mcbo_jax.model.auxiliary import blank
from mcbo_jax.model.evaluation import Values
from mcbo_jax.xla.compiler import compile_side_by_side
from mcbo_jax.xla.platform import select
from mcbo_jax.xla.tracing import PyTree, Table, is_traced, namespace


class StepwiseEngine(Engine):
    """All its runs are in one chunk. `Solver` calls `ask` and `tell` itself."""

    most_steps = 1
    deadline = math.inf  # on the monotonic clock, after which no further call begins

    def take_up(self, job: Job) -> None:
        super().take_up(job)
        if not hasattr(self, "_caller"):
            self._caller = Caller(job, self.n_runs)

    def start(self, key: Table, origin: np.ndarray, numbers: np.ndarray | None) -> Leg:
        return Leg(self.call(self.program(first_state, once=True), [numbers], key, origin))

    def resume(self, state: State) -> list[State]:
        self._caller.restore(state.ledger, self.batched)
        return super().resume(state.replace(ledger=None))

    def saved(self, states: list[State]) -> State:
        return states[0].replace(ledger=self._caller.entries(self.batched))

    def advance(self, states: list[State], start: int, stop: int, marks: range, lockstep: bool) -> Leg:
        (state,), job, kept = states, self.job, None
        cost = job.plan.n_first if state.memory is None else job.plan.traits.proposals
        due = (np.asarray(state.step) < stop) & self.going(state) & ~self.ended
        due &= (
            total(state.evals) + cost <= job.budget.max_evals
        )  # a repeated first sample may cost more than a step
        if due.any():
            x, values, paid = self._caller.evaluate(
                self.job, state, self.ask(state), due, self.form(state), self.deadline
            )
            if paid.any() or not self._caller.was_cut:
                state, rows = self.tell(state, x, values, paid, due if self.batched else None)
                kept = Kept(rows, paid) if rows is not None else None
            self.ended = self._caller.complete().reshape(self.ended.shape) & job.plan.traits.explores
        return Leg([state], self._record(state) if marks else None, kept)

    def form(self, state: State) -> Values | None:
        """That which new values must have. While every call has failed, it is not settled."""
        settled = (
            self.job.traced
            or self.job.setup.f0 is not None
            or (total(state.evals) > total(state.failed)).any()
        )
        return state.like or self.job.like if settled else None

    def has_agents(self, state: State) -> bool:
        """A lone failure with constraints starts the method, but does not tell the number of objectives."""
        return state.widths is not None and (state.widths[0] > 1 or self.form(state) is not None)

    def ask(self, state: State) -> Table:
        self.learn(state.like)
        return self.program(steps.ask, once=state.memory is None)(self.setups[0], state)

    def tell(
        self,
        state: State,
        x: Table,
        values: Values | None,
        paid: Table | None = None,
        due: Table | None = None,
    ) -> tuple[State, Rows | None]:
        """`values` is None if all failed and their form is not settled.

        `due` marks the runs that take this step.
        """
        paid = np.ones(x.shape[:-1], bool) if paid is None else paid
        if values is None and state.memory is None:
            rows = Rows(x, np.empty((*x.shape[:-1], 0)), np.full(x.shape[:-1], np.inf), None)
            return self._run(_tell_nothing, (state, paid.sum(axis=-1))), rows if self.output.keep else None
        lead = x.ndim - 1
        if values is None:
            assert state.like is not None
            values = _failures(state.like, x.shape[:-1])
        like = jax.tree.map(lambda leaf: np.empty((0, *leaf.shape[lead:]), leaf.dtype), values)
        state = _fitted(state, like)
        self.learn(like)
        first, own = state.memory is None, (state, x, values, paid, None if state.memory is None else due)
        program = self.program(_tell, self.output.keep, once=first)
        if first and program.is_new and not self.job.traced:
            compile_side_by_side(self._lowered(program, own, like))
        (state, rows), review = self.call(program, [own])[0], self.job.plan.traits.review
        if review is not None and not first:
            state = self.reviewed(state, due)
        return state, rows and jax.tree.map(lambda leaf: namespace(leaf).asarray(leaf), rows)

    def reviewed(self, state: State, due: Table | None = None) -> State:
        review = self.job.plan.traits.review
        if review is None:
            return state
        wanted = review.is_due(namespace(state.step).asarray(state.step)) & (True if due is None else due)
        if is_traced(wanted) or (wanted.any() and not wanted.all()):
            return self._run(_review_if, (state, wanted))
        return self._run(steps.review, state) if wanted.all() else state

    def learn(self, like: Values | None) -> None:
        """Complete the job, once the form of the values is known."""
        if like is not None and (self.job.like is None or _form(like) != _form(self.job.like)):
            self.take_up(knowing(self.job, like))

    def _run(self, function: PyTree, own: PyTree) -> PyTree:
        return self.program(function)(self.setups[0], own)

    def _lowered(self, begin: Program, own: PyTree, like: Values) -> Iterator[jax.stages.Lowered]:
        """All the programs of a solve."""
        setup, (_, x, _, _, _) = self.setups[0], own
        state = shapes(begin.trace(setup, own).out_info[0])
        lead = (*x.shape[:-2], self.job.plan.traits.proposals)
        due = np.ones(lead[:-1], bool) if self.batched else None
        later = shapes(
            (np.zeros(lead + x.shape[-1:], x.dtype), _failures(like, lead), np.ones(lead, bool), due)
        )
        yield begin.lower(setup, own)
        yield self.program(steps.ask).lower(setup, state)
        yield self.program(_tell, self.output.keep).lower(setup, (state, *later))
        if self.job.plan.traits.review is not None:
            yield self.program(steps.review).lower(setup, state)
        yield self.finisher().lower(setup, state)

    def _record(self, state: State) -> PyTree:
        record = self.output.record
        if record is None or not self.has_agents(state):
            return None
        rows = jax.tree.map(np.array, self._run(steps.agents, state))
        pairs = zip(*(field.reshape(-1, *field.shape[-2:]) for field in rows[:2]))
        entries = [record(self.job.layout.decode(x), f) for x, f in pairs]
        stacked = jax.tree.map(lambda *leaves: np.stack(leaves)[:, None], *entries)
        if not self.entry_bytes:  # known only now
            self.entry_bytes = limits.tree_bytes(stacked) // self.n_runs
            self.check_size()
        return stacked if self.batched else jax.tree.map(lambda leaf: leaf[0], stacked)


def _form(like: Values) -> list[tuple[int, ...]]:
    return [leaf.shape[1:] for leaf in jax.tree.leaves(like)]


def _failures(like: Values, lead: tuple[int, ...]) -> Values:
    n = math.prod(lead)
    values = tables.failures(n, like.widths)._replace(aux=blank(like.aux, n))
    return jax.tree.map(lambda leaf: leaf.reshape(lead + leaf.shape[1:]), values)


def _fitted(state: State, like: Values) -> State:
    """The state for values of this form.

    It differs only if those so far were all failures, or came without aux.
    """
    known = state.like
    if known is None or (known.widths == like.widths and (known.aux is not None or like.aux is None)):
        return state
    if known.widths != like.widths:
        return state.replace(memory=None, scale=None, stopping=None, witness=None, widths=None)

    def with_aux(node: PyTree) -> PyTree:
        if not isinstance(node, Points | Values):
            return node
        return node._replace(aux=_failures(like, node[0].shape[:-1]).aux)

    return jax.tree.map(with_aux, state, is_leaf=lambda node: isinstance(node, Points | Values))


def _tell(
    keep: bool, plan: Plan, setup: Setup, own: tuple[State, Array, Values, Array, Array | None]
) -> tuple[State, Rows | None]:
    old, x, values, paid, due = own
    state, new = steps.tell(plan, setup, old, x, values, paid)
    return state if due is None else select(due, state, old), steps.shown(plan, new) if keep else None


def _tell_nothing(plan: Plan, setup: Setup, own: tuple[State, Array]) -> State:
    return steps.tell_nothing(*own)


def _review_if(plan: Plan, setup: Setup, own: tuple[State, Array]) -> State:
    return steps.review_if(plan, setup, *own)
