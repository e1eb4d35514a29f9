import jax
import jax.numpy as jnp
import moocore
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pymoo.indicators.gd import GD
from pymoo.indicators.igd import IGD
from pymoo.indicators.igd_plus import IGDPlus

from mcbo_jax import Result, metrics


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


def test_frames_are_matched_by_their_labels():
    f = pd.DataFrame({"mass": [1.0, 2], "cost": [300.0, 200]})
    reference = (f + np.array([0, -1]))[["cost", "mass"]]
    assert [metric(f, reference) for metric in (metrics.igd, metrics.igd_plus, metrics.gd)] == [1, 1, 1]
    assert metrics.hypervolume(f, pd.Series({"cost": 400, "mass": 3})) == 300
    with pytest.raises(ValueError, match="price"):
        metrics.igd(f, reference.rename(columns={"cost": "price"}))


def test_a_far_reference_point_costs_no_digits():
    first = np.geomspace(1e-6, 1e6, 1001)
    reference = np.stack([first, 1 / first], axis=1)
    f = reference[490:510] + 1e-3
    for ours, theirs in [(metrics.igd_plus, IGDPlus), (metrics.gd, GD)]:
        assert ours(f, reference) == pytest.approx(theirs(reference)(f), rel=1e-9)
    assert jax.jit(lambda: metrics.gd(f, reference))() == pytest.approx(GD(reference)(f), rel=1e-6)


@pytest.mark.parametrize("traced", [False, True])
def test_a_result_gets_a_number_for_each_run_in_the_users_signs(traced):
    """The second objective is maximized. Each run has an infeasible row, a dominated one and a repeat."""
    f = np.float32([[0, 9], [1, 2], [2, 3], [2, 3], [3, 1]]) + np.float32([[[0, 0]], [[1, 0]]])
    feasible, count = np.tile(np.arange(5) > 0, (2, 1)), np.zeros(2, int)
    result = Result(f, f, f, feasible, 1.0 - feasible, *[count] * 4, names=("cost", "gain"), maximize=(1,))
    reference = pd.DataFrame({"gain": [2, 4], "cost": [1, 2]})

    def figures(result):
        distances = [metric(result, reference) for metric in (metrics.igd, metrics.igd_plus, metrics.gd)]
        return [*distances, metrics.hypervolume(result, [4, 0]), metrics.err2(result, f[0])]

    far = (1 + 2**0.5) / 2
    expected = [[0.5, far], [0.5, far], [0.5, far], [8, 5], [0, 1]]
    np.testing.assert_allclose((jax.jit(figures) if traced else figures)(result), expected, rtol=1e-6)


def test_a_traced_volume_beyond_float32_is_never_infinite():
    def traced(f, ref):
        return jax.jit(lambda f: metrics.hypervolume(f, ref))(np.array([f], np.float32))

    assert traced([-1e30, -1e30, -1e-30], [0, 0, 0]) == pytest.approx(1e30, rel=1e-5)
    assert np.isnan(traced([-1e13, -2e13, -3e13], [0, 0, 0]))
    with pytest.raises(Exception, match="jax_enable_x64"):
        traced([0, 0, 0], [1e13, 2e13, 3e13]).block_until_ready()


@pytest.mark.versioned
def test_one_reference_serves_under_jit_and_outside_it():
    f, reference = np.zeros((5, 2), np.float32), np.tile([3.0, 4.0], (200, 1))
    traced = jax.jit(lambda f: metrics.igd(f, reference))
    assert traced(f) == metrics.igd(f, reference) == traced(f[:3]) == 5
