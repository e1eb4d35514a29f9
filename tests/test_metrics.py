import jax
import jax.numpy as jnp
import moocore
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pymoo.indicators.gd import GD
from pymoo.indicators.igd import IGD
from pymoo.indicators.igd_plus import IGDPlus

from mcbo_jax import metrics


@given(st.integers(0, 9999), st.sampled_from([2, 5]), st.sampled_from([0, 1e9]))
def test_distances_are_pymoos(seed, m, shift):
    f, reference = np.split(np.random.default_rng(seed).random((50, m)) + shift, [20])
    spoiled = np.concatenate([f, np.full((1, m), np.nan), np.full((1, m), np.inf)])
    for ours, theirs in [(metrics.igd, IGD), (metrics.igd_plus, IGDPlus), (metrics.gd, GD)]:
        assert ours(spoiled, reference) == pytest.approx(theirs(reference)(f), rel=1e-4, abs=1e-6)


def test_runs_empty_fronts_and_err2():
    reference = np.eye(2)
    np.testing.assert_allclose(metrics.igd([reference, reference + [0, 0.1]], reference), [0, 0.1], atol=1e-6)
    assert metrics.igd(np.empty((0, 2)), reference) == np.inf
    assert metrics.err2([[0, 0], [1, 1]], [[3, 4], [1, 1]]) == 12.5
    with pytest.raises(ValueError, match=r"\(2, 3\)"):
        metrics.igd(np.ones((2, 3)), reference)


@pytest.mark.parametrize("metric", [metrics.igd, metrics.igd_plus, metrics.gd])
def test_gradients_are_finite_at_zero_distance(metric):
    np.testing.assert_allclose(
        jax.grad(metric)(jnp.array([[1.0, 0], [0, 1.25]]), np.eye(2)), [[0, 0], [0, 0.5]]
    )


def test_hypervolume_by_hand():
    assert metrics.hypervolume([[-1, -2, -3]], [0, 0, 0]) == 6
    assert metrics.hypervolume([-1, -2, -3], np.zeros(3)) == 6
    assert metrics.hypervolume([[1, -2, -3]], [0, 0, 0]) == 0
    assert metrics.hypervolume([], [0, 0]) == 0
    staircase = jnp.array([[1.0, 3], [2, 1], [2, 1], [3, 3], [9, 0]])
    slopes = jax.grad(metrics.hypervolume)(staircase, np.array([4.0, 5]))
    np.testing.assert_array_equal(slopes, [[-2, -1], [-2, -2], [0, 0], [0, 0], [0, 0]])


area = jax.jit(metrics.hypervolume)


@given(st.integers(0, 9999))
def test_the_traced_hypervolume_is_moocores(seed):
    f = np.random.default_rng(seed).integers(8, size=(9, 2)).astype(float)
    assert area(f, np.array([6.0, 7])) == pytest.approx(moocore.hypervolume(f, ref=[6, 7]))


def test_many_objectives_are_estimated_with_a_warning():
    f = np.random.default_rng(0).dirichlet(np.ones(10), 500)
    with pytest.warns(UserWarning, match="estimate"):
        volume = metrics.hypervolume(f, np.full(10, 0.5))
    samples = np.random.default_rng(1).random((5000, 10)) / 2
    assert volume == pytest.approx((f[:, None] <= samples).all(axis=2).any(axis=0).mean() / 2**10, rel=0.05)
