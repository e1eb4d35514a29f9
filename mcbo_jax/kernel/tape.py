"""What a run shows of itself on the way: records of its front, and its evaluations."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Int

from mcbo_jax.kernel.plan import Plan, Setup
from mcbo_jax.kernel.state import State
from mcbo_jax.kernel.step import context_of, review_if_due
from mcbo_jax.methods import contract
from mcbo_jax.methods.points import Points
from mcbo_jax.problem.feasibility import has_failed, measured
from mcbo_jax.xla.arrays import select_rows
from mcbo_jax.xla.traces import Traced
from mcbo_jax.xla.tracing import AnyArray, PyTree, namespace

NOT_MADE = -1  # the violation in a row of a tape that holds no evaluation


class Rows(NamedTuple):
    """Evaluations, one in each row: `x`, `fun`, `violation` and `aux`, as in a `Result`."""

    x: PyTree
    fun: AnyArray
    violation: AnyArray
    aux: PyTree


class Tape(NamedTuple):
    """What some steps of a run leave behind. A part that the user did not ask for is None."""

    records: PyTree = None  # what `record` returned, stacked
    evaluations: Rows | None = None  # in the order in which they were made
    steps: Sequence[int] = ()  # of the records. Python knows them, so a program leaves this empty
    evals: AnyArray | None = None  # spent by each run at those steps, unless its last counts tell that


class Recorder(NamedTuple):
    """The user's `record`, and the steps after which it is due."""

    function: Traced
    first: Int[Array, ""]
    every: Int[Array, ""]

    def __call__(self, plan: Plan, setup: Setup, state: State) -> PyTree:
        front = contract.final_front(setup.method, state.memory, context_of(plan, setup, state))
        return self.function(*shown(plan, front.points)[:2], front.weights)


def shown(plan: Plan, points: Points) -> Rows:
    """The points as the user sees them: in the user's signs, and with the worst value for a failure."""
    f = namespace(points).where(has_failed(points.violation)[:, None], np.inf, points.f)
    return Rows(points.x, f * plan.signs(f.shape[1]), measured(points.violation), points.aux)


def agents(plan: Plan, setup: Setup, state: State) -> Rows:
    return shown(plan, setup.method.agents(state.memory))


def blank_tape(
    plan: Plan, setup: Setup, state: State, recorder: Recorder | None, room: tuple[int, int]
) -> Tape:
    """A tape with room for so many records, and for the evaluations of so many steps.

    Each record starts as that of the present state, which is right for steps that are already taken.
    """
    n_records, n_steps = room
    first = recorder and recorder(plan, setup, state)
    records = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (n_records, *leaf.shape)), first)
    if not n_steps:
        return Tape(records)
    lead, like = (n_steps, plan.proposals), agents(plan, setup, state)
    rows = jax.tree.map(lambda leaf: jnp.zeros(lead + leaf.shape[1:], leaf.dtype), like)
    return Tape(records, rows._replace(violation=rows.violation + NOT_MADE))


def with_evaluations(plan: Plan, tape: Tape, place: Int[Array, ""], new: Points) -> Tape:
    if tape.evaluations is None:
        return tape
    return tape._replace(evaluations=_written(tape.evaluations, place, shown(plan, new)))


def with_record(plan: Plan, setup: Setup, tape: Tape, recorder: Recorder | None, state: State) -> Tape:
    """The tape with the state's record, if one is due. It comes after any review, as a result does."""
    if recorder is None:
        return tape
    is_due = (state.step >= recorder.first) & (state.step % recorder.every == 0)
    nothing = jax.tree.map(lambda stack: jnp.zeros_like(stack[0]), tape.records)
    entry = lax.cond(
        is_due, lambda: recorder(plan, setup, review_if_due(plan, setup, state)), lambda: nothing
    )
    place = jnp.where(is_due, (state.step - recorder.first) // recorder.every, np.iinfo(np.int32).max)
    return tape._replace(records=_written(tape.records, place, entry))


def with_last_record_repeated(plan: Plan, setup: Setup, tape: Tape, recorder: Recorder, state: State) -> Tape:
    """Fill the places after a run's last step with its last record, for a run that stopped early."""
    marks = recorder.first + recorder.every * lax.iota(np.int32, len(jax.tree.leaves(tape.records)[0]))
    return tape._replace(records=select_rows(marks > state.step, recorder(plan, setup, state), tape.records))


def _written(stacks: PyTree, place: Array, entry: PyTree) -> PyTree:
    return jax.tree.map(lambda stack, leaf: stack.at[place].set(leaf, mode="drop"), stacks, entry)
