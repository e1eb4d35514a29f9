import collections
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.random import threefry_2x32
from scipy import stats

from mcbo_jax.xla import streams
from mcbo_jax.xla.random import Source, threefry

KEY = np.array([7, 11], np.uint32)


def test_is_the_generator_of_jax():
    counters = np.arange(20, dtype=np.uint32) * 123_456_789
    found = jax.jit(threefry)(KEY, counters[:10], counters[10:])
    np.testing.assert_array_equal(np.concatenate(found), threefry_2x32(KEY, counters))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_normal_draws_with_their_tails(x64, dtype):
    draw = jax.jit(lambda step: Source(jnp.asarray(KEY), step).normal(1, (4_000_000,), dtype))
    z, later = np.asarray(draw(0), float), np.asarray(draw(1), float)
    assert stats.kstest(z[:500_000], "norm").pvalue > 0.001
    for edge in (2, 3, 4, 4.5):
        expected = len(z) * stats.norm.sf(edge)
        assert all(abs((side * z > edge).sum() - expected) < 4 * expected**0.5 for side in (1, -1))
    assert max(abs((z * later).mean()), abs((z[1:] * z[:-1]).mean()), abs(z.var() - 1) / 1.5) < 4 / 2000


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_uniform_streams_are_independent(x64, dtype):
    source = Source(jnp.asarray(KEY), jnp.int32(3))
    a, b = jax.jit(lambda: [source.uniform(stream, (200_000,), dtype) for stream in (1, 2)])()
    assert 0 < a.min() < a.max() < 1
    assert stats.kstest(np.asarray(a), "uniform").pvalue > 0.001
    assert abs(np.corrcoef(a, b)[0, 1]) < 0.01


@pytest.mark.parametrize(("n", "size"), [(6, 3), (5, 5), (7, 6)])
def test_every_subset_is_equally_likely(n, size):
    draws = jax.jit(jax.vmap(lambda step: Source(jnp.asarray(KEY), step).subset(2, n, size)))(
        jnp.arange(8000)
    )
    counts = collections.Counter(frozenset(row) for row in np.asarray(draws).tolist())
    assert {len(subset) for subset in counts} == {size}
    assert len(counts) == {3: 20, 5: 1, 6: 7}[size]
    assert n == size or stats.chisquare(list(counts.values())).pvalue > 0.001


def test_the_quick_draws_are_even_and_independent():
    draw = jax.jit(
        lambda key, step: [Source(key, step).quick_uniform(s, (100_000,), np.float32) for s in (1, 2)]
    )
    rows = np.concatenate(
        [draw(KEY + np.uint32([a, b]), step) for a, b, step in [(0, 0, 0), (0, 0, 1), (1, 0, 0), (0, 1, 0)]]
    )
    assert min(stats.kstest(row, "uniform").pvalue for row in rows) > 0.001
    assert np.abs(np.corrcoef([*rows, np.roll(rows[0], 1)]) - np.eye(9)).max() < 0.015
    z = np.asarray(Source(jnp.asarray(KEY), jnp.int32(0)).quick_normal(1, (200_000,), np.float32))
    assert max(abs(z.mean()), abs(z.var() - 1), stats.kstest(z, "norm").statistic / 1.5) < 0.01


@pytest.mark.parametrize("change", [[0, 1], [1, 0], [0, 2]])
def test_the_quick_draws_of_neighbouring_keys_pass_a_test_of_pairs(change):
    draw = jax.jit(lambda key: Source(key, jnp.int32(3)).quick_uniform(1, (400_000,), np.float32))
    for k in range(3):
        a, b = (np.asarray(draw(np.uint32([0, k]) + np.uint32(shift))) for shift in ([0, 0], change))
        for pair in ((a, b), (a[1:], b[:-1])):
            assert stats.chisquare(np.histogram2d(*pair, bins=64)[0].ravel()).pvalue > 1e-4


def test_each_stream_has_one_user():
    code = "".join(path.read_text() for path in Path(streams.__file__).parents[1].rglob("*.py"))
    for method in (streams.MCBOStream, streams.AutoStream):
        assert not set(map(int, method)) & set(map(int, streams.SolverStream))
        assert {code.count(f"{method.__name__}.{stream.name}") for stream in method} == {1}
    assert not re.search(r"context\.source\.\w+\(\d", code)
