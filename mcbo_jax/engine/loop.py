"""Many steps in one compiled program."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mcbo_jax.engine import steps
from mcbo_jax.engine.plan import Plan, Setup
from mcbo_jax.engine.state import State

Record = Callable[[State], Any]


def advance(plan: Plan, setup: Setup, state: State, start: Array | None, stop: Array) -> State:
    """Step until `stop`. `start` is the state's step if all runs share it and none can stop early.

    The bounds are inputs, so every length of run, and every piece of one, is the same program.
    """
    if start is None:
        return lax.while_loop(
            lambda s: (s.step < stop) & ~steps.stopped(setup, s), lambda s: steps.step(plan, setup, s), state
        )
    # The loop's own counter is not batched under `vmap`, unlike the state's.
    return lax.fori_loop(start, stop, lambda k, s: steps.step(plan, setup, s._replace(step=k)), state)


def advance_recording(
    plan: Plan, setup: Setup, state: State, start: Array | None, marks: Array, count: Array, record: Record
) -> tuple[State, Any]:
    """Step to each of the first `count` marks, and record the agents there."""

    def leg(i: Array, carry: tuple[State, Any]) -> tuple[State, Any]:
        begin = None if start is None else jnp.where(i > 0, marks[i - 1], start)
        state = advance(plan, setup, carry[0], begin, marks[i])
        return state, jax.tree.map(lambda stack, entry: stack.at[i].set(entry), carry[1], record(state))

    stacks = jax.tree.map(lambda s: jnp.zeros((len(marks), *s.shape), s.dtype), jax.eval_shape(record, state))
    return lax.fori_loop(np.int32(0), count, leg, (state, stacks))


def unroll(plan: Plan, setup: Setup, state: State, length: int, record: Record) -> tuple[State, Any]:
    """A loop with a reverse mode, which keeps one state a step and recomputes the rest."""

    @jax.checkpoint
    def one(state: State, _: None) -> tuple[State, Any]:
        state = steps.step(plan, setup, state)
        return state, record(state)

    final, entries = lax.scan(one, state, length=length)
    return final, jax.tree.map(lambda a, b: jnp.concatenate([a[None], b]), record(state), entries)
