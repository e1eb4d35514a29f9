"""Many steps in one program: a loop over blocks of steps, each of which ends with a review."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Int, UInt32

from mcbo_jax.kernel.counters import add_all, add_product
from mcbo_jax.kernel.plan import Plan, Setup
from mcbo_jax.kernel.state import State
from mcbo_jax.kernel.step import has_converged, review_if_due, step
from mcbo_jax.kernel.tape import (
    Recorder,
    Tape,
    blank_tape,
    shown,
    with_evaluations,
    with_last_record_repeated,
    with_record,
)
from mcbo_jax.problem.feasibility import has_failed
from mcbo_jax.xla.platform import repeat, times
from mcbo_jax.xla.tracing import PyTree

_BLOCK = 10  # steps, for a method without reviews


class Piece(NamedTuple):
    """The steps to take. They are inputs, so that every piece of a run uses the same program."""

    start: Int[Array, ""]
    stop: Int[Array, ""]
    lockstep: Int[Array, ""] | None = None  # `start` again, if every run is there and none can stop early
    recorder: Recorder | None = None


class PieceShape(NamedTuple):
    """The static part of a piece."""

    room: tuple[int, int] = (0, 0)  # in its tape: for records, and for the evaluations of steps
    span: tuple[int, int] | None = None  # its start and stop, if the program is for those alone


class _Carry(NamedTuple):
    """The counts stay outside `State` during the loop, which saves GPU launches in each step."""

    step: Int[Array, ""]  # under `vmap` this stays one number, and so branches stay branches
    failures: UInt32[Array, "n"]  # for each row of the proposals
    state: State
    tape: Tape


def advance(shape: PieceShape, plan: Plan, setup: Setup, state: State, piece: Piece) -> tuple[State, Tape]:
    """Step until `piece.stop`, or until the front has converged."""
    period, phase = plan.reviews or (_BLOCK, 0)
    setup = setup._replace(invariants=setup.method._loop_invariants(state.memory))

    def going(stop: Array) -> Callable[[_Carry], Array]:
        return lambda at: (at.step < stop) & ~jnp.asarray(has_converged(setup, at.state))

    def one_step(at: _Carry) -> _Carry:
        after, new = step(plan, setup, at.state.replace(step=at.step))
        tape = with_evaluations(plan, at.tape, at.step - piece.start, new)
        tape = with_record(plan, setup, tape, piece.recorder, after)
        uncounted = after.replace(**vars(at.state.progress))
        return _Carry(at.step + 1, at.failures + has_failed(new.violation), uncounted, tape)

    def block(at: _Carry) -> _Carry:
        end = at.step + period - (at.step - phase) % period
        at = repeat(going(jnp.minimum(end, piece.stop)), one_step, at, most=period)
        reviewed = review_if_due(plan, setup, at.state.replace(step=at.step), at.step == end)
        return at._replace(state=at.state.replace(memory=reviewed.memory))

    first = jnp.asarray(state.step) if piece.lockstep is None else piece.lockstep
    tape = blank_tape(plan, setup, state, piece.recorder, shape.room)
    at = _Carry(first, jnp.zeros(plan.proposals, np.uint32), state, tape)
    if plan.reviews is None and piece.lockstep is not None:  # no block need end early
        at = times(piece.stop - first if shape.span is None else shape.span[1] - shape.span[0], one_step, at)
    elif shape.span is None:
        at = lax.while_loop(going(piece.stop), block, at)
    elif shape.span[1] > shape.span[0]:
        blocks = (shape.span[1] - phase - 1) // period - (shape.span[0] - phase) // period + 1
        at = lax.scan(lambda at, _: (block(at), None), at, length=blocks)[0]
    made = (at.step - first).astype(np.uint32)
    state = at.state.replace(
        step=at.step,
        evals=add_product(state.evals, made, plan.proposals),
        grads=add_product(state.grads, made, plan.jacobians),
        failed=add_all(state.failed, at.failures),
    )
    if piece.recorder is None or piece.lockstep is not None or not jax.tree.leaves(tape.records):
        return state, at.tape
    return state, with_last_record_repeated(plan, setup, at.tape, piece.recorder, state)


def unroll(shape: PieceShape, plan: Plan, setup: Setup, state: State, piece: Piece) -> tuple[State, Tape]:
    """`advance` with a reverse mode, which keeps one state a step and recomputes the rest.

    It records the first state and every step.
    """
    assert shape.span is not None

    def record(state: State) -> PyTree:
        return piece.recorder and piece.recorder(plan, setup, state)

    @functools.partial(jax.checkpoint, prevent_cse=False)  # the scan already prevents that
    def one_step(state: State, _: None) -> tuple[State, Tape]:
        state, new = step(plan, setup, state)
        kept = shown(plan, new) if shape.room[1] else None
        return review_if_due(plan, setup, state), Tape(record(state), kept)

    final, tape = lax.scan(one_step, state, length=shape.span[1] - shape.span[0])
    records = jax.tree.map(
        lambda first, rest: jnp.concatenate([first[None], rest]), record(state), tape.records
    )
    return final, tape._replace(records=records)
