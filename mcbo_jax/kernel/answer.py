"""What a run answers with: its final points, and why it ended."""

import enum
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from mcbo_jax.kernel.plan import Plan, Setup
from mcbo_jax.kernel.state import State
from mcbo_jax.kernel.step import context_of, has_converged
from mcbo_jax.kernel.tape import Rows, shown
from mcbo_jax.methods import contract
from mcbo_jax.xla.tracing import AnyArray


class Status(enum.IntEnum):
    """Why a run ended. `Result.message` says it in words.

    Attributes:
        BUDGET: The budget is spent, or the result is that of a `Solver`, which has none.
        CONVERGED: The front stopped improving by more than `tol`.
        INFEASIBLE: No feasible point was found. Not a success.
        FAILED: Every evaluation failed. Not a success.
        NEGATIVE: A method met negative objectives that it cannot handle. Not a success.
        STOPPED: A callback ended the run, or no further allowed point was found.
        TIME: `max_time` is up.
        EXHAUSTED: Every point of the space has been evaluated.
        RUNNING: The run has not ended, as in a checkpoint or after an exception. Not yet a success.
        STALE: The state was made with other `args`, and `fun` does not give its values. Not a success.
    """

    BUDGET = 0
    CONVERGED = 1
    INFEASIBLE = 2
    FAILED = 3
    NEGATIVE = 4
    STOPPED = 5
    TIME = 6
    EXHAUSTED = 7
    RUNNING = 8
    STALE = 9


class Answer(NamedTuple):
    """The arrays of a result. Positions are still flat."""

    rows: Rows
    weights: AnyArray
    status: AnyArray
    noise: Array | None = None
    fun_error: Array | None = None


def finish(plan: Plan, setup: Setup, state: State) -> Answer:
    front = contract.final_front(setup.method, state.memory, context_of(plan, setup, state))
    least = front.points.violation.min()
    status = jnp.select(
        [jnp.isinf(least), least > 0, front.negative, has_converged(setup, state)],
        [Status.FAILED, Status.INFEASIBLE, Status.NEGATIVE, Status.CONVERGED],
        Status.BUDGET,
    )
    return Answer(
        shown(plan, front.points), front.weights, status.astype(np.int32), front.noise, front.errors
    )
