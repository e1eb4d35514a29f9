"""The loop's tape, against a plain loop over the step."""

import functools

import jax
import numpy as np
import pytest
from helpers import LOWER, UPPER, b

import mcbo_jax as mcbo
from mcbo_jax.api.build import build
from mcbo_jax.api.entry import Place
from mcbo_jax.kernel import loop, step, tape
from mcbo_jax.kernel.state import new_runs
from mcbo_jax.run.job import Controls
from mcbo_jax.xla.traces import trace


@pytest.mark.parametrize("lockstep", [True, False])
def test_a_piece_writes_its_marks_and_its_evaluations_and_leaves_the_rest(lockstep, x64):
    problem = mcbo.Problem(b, LOWER, UPPER, maximize=1)
    job = build(problem, Controls(), Place(False, False, None, None), mcbo.MCBO(), 6)
    plan, setup = job.plan, job.setup
    states, made = [jax.jit(functools.partial(step.start, plan))(setup, new_runs(job.key))[0]], []
    one_step = jax.jit(functools.partial(step.step, plan))
    for _ in range(9):
        state, new = one_step(setup, states[-1])
        states.append(state), made.append(new.x)

    record = trace(lambda _, x, f, weights: f.sum(), np.zeros((6, 3)), *np.zeros((2, 6, 2)))
    start, stop, first, every = np.int32([2, 9, 3, 3])
    piece = loop.Piece(start, stop, start if lockstep else None, tape.Recorder(record, first, every))
    last, written = jax.jit(functools.partial(loop.advance, loop.PieceShape((3, 8)), plan))(
        setup, states[2], piece
    )

    np.testing.assert_array_equal(jax.tree.leaves(last.progress)[2:], jax.tree.leaves(states[9].progress)[2:])
    sums = [(states[k].memory.agents.f * np.array([1, -1])).sum() for k in (3, 6, 9)]
    np.testing.assert_allclose(written.records, sums)
    np.testing.assert_allclose(written.evaluations.x[:7], made[2:])
    assert written.evaluations.violation.tolist() == [[0] * 6] * 7 + [[tape.NOT_MADE] * 6]
