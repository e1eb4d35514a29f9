"""Splitting runs into chunks, and joining them and their tapes."""

import jax
import numpy as np
import pytest
from helpers import python
from hypothesis import given
from hypothesis import strategies as st

from mcbo_jax.kernel.batching import Batching
from mcbo_jax.kernel.state import new_runs
from mcbo_jax.kernel.tape import NOT_MADE, Rows, Tape
from mcbo_jax.run.chunks import Chunks
from mcbo_jax.run.history import stacked_tapes


@given(st.integers(1, 9), st.none() | st.integers(1, 4))
def test_chunks_have_one_shape_and_join_into_what_was_split(n, width):
    chunks, tree = Chunks(n, Batching(None, width), width or 1), {"a": np.arange(n), "b": np.eye(n, 3)}
    parts = chunks.split(tree)
    assert {part["b"].shape for part in parts} == {(3,) if width is None else (width, 3)}
    jax.tree.map(np.testing.assert_array_equal, chunks.join(parts), tree)


@given(st.integers(0, 2**31 - 1))
def test_the_key_of_a_run_is_that_of_fold_in(seed):
    key = jax.random.key(seed, impl="threefry2x32")
    expected = [jax.random.key_data(jax.random.fold_in(key, i)) for i in (0, 7)]
    np.testing.assert_array_equal(new_runs(jax.random.key_data(key), np.array([0, 7])).key, expected)


def test_tapes_of_unlike_lengths_and_forms_are_padded_and_marked():
    sound = Rows(np.ones((3, 4)), np.ones((3, 2)), np.zeros(3), {"k": np.ones(3)})
    failed = Rows(np.ones((1, 4)), np.empty((1, 0)), np.full(1, np.inf), None)
    rows = stacked_tapes(Chunks(3), [Tape(evaluations=each) for each in (failed, None, sound)]).evaluations
    assert rows.violation.tolist() == [[np.inf, NOT_MADE, NOT_MADE], [NOT_MADE] * 3, [0, 0, 0]]
    assert rows.fun[0, 0].tolist() == [np.inf, np.inf] and np.isnan(rows.aux["k"][0, 0])


def test_a_traced_chunk_is_not_waited_for(monkeypatch):
    """JAX would print the whole jaxpr for each tracer, which takes far longer than tracing it."""
    waited = []
    monkeypatch.setattr(jax, "block_until_ready", lambda tree: waited.append(tree) or tree)
    jax.make_jaxpr(lambda x: Chunks().each(jax.numpy.sin, [x]))(1.0)
    Chunks().each(float, [3])
    assert waited == [3]


@pytest.mark.versioned
def test_runs_side_by_side_do_not_wait_for_each_others_factorizations(child_env):
    code = """
import os
os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])
import jax, jax.numpy as jnp, mcbo_jax as mcbo
from helpers import b
mcbo.minimize(lambda x, key: b(x) + jax.random.normal(key, (2,)), [-2] * 10, 2, noisy=True, n_runs=6)
springs = lambda x: b(jnp.linalg.solve(jnp.diag(3 + x) + 0.01, x))
mcbo.minimize(springs, [-2] * 40, 2, method=mcbo.MCBO(), n_runs=40, n_steps=50)
"""
    python(code, child_env | {"XLA_FLAGS": ""}, timeout=400)
