"""`MCBO` finds the whole Pareto set whatever the signs and sizes of the objectives."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import LOWER, UPPER, b, plain_g

import mcbo_jax as mcbo
from mcbo_jax import MCBO, minimize


def changed(x, scale, shift):
    return b(x) * scale + shift


def solved(scale=1.0, shift=0.0, **options):
    args = tuple(np.broadcast_to(np.float32(each), 2) for each in (scale, shift))
    return minimize(changed, LOWER, UPPER, args=args, **{"method": MCBO()} | options)


def assert_is_the_whole_set(result, method=MCBO()):  # noqa: B008
    """It lies as it does for B itself."""
    usual = np.quantile(np.mean(solved(method=method).x, axis=1), [0.1, 0.5, 0.9])
    s = np.asarray(result.x).mean(axis=1)
    assert result.success
    assert np.median(np.abs(result.x - s[:, None]).max(axis=1)) < 0.08
    assert np.abs(np.quantile(s, [0.1, 0.5, 0.9]) - usual).max() < 0.08
    assert np.ptp(s) > 0.7


@pytest.mark.parametrize(
    ("scale", "shift"),
    [
        (1, 0),
        (1, -10),
        (1, (-1, 5)),
        (1, 1000),
        (1e-7, 0),
        (1e7, 0),
        ((1e4, 1e-3), 0),
        ((1, 100), 0),
        ((1e-9, 1e-5), -1e-8),
    ],
)
def test_shifted_and_scaled(scale, shift):
    assert_is_the_whole_set(solved(scale, shift))


@pytest.mark.parametrize("method", [MCBO(), MCBO(p=2), MCBO(batch_size=90)])
def test_maximized(method):
    assert_is_the_whole_set(solved((1, -30), (0, 500), maximize=[1], method=method), method)


def test_an_objective_that_is_only_steep_is_not_taken_for_one_in_other_units():
    def steep(x):
        off = jnp.sum((x - x.mean()) ** 2)
        return b(x) + jnp.array([0, 300]) * off**2

    medians = np.median(np.mean(minimize(steep, LOWER, UPPER, method=MCBO(), n_runs=8).x, axis=2), axis=1)
    assert np.median(medians) == pytest.approx(0.5, abs=0.05)


@pytest.mark.parametrize("name", ["p1", "deb2dk", "do2dk", "lame", "uf4", "uf7", "dtlz2", "zdt1"])
def test_the_papers_problems_keep_the_papers_frame(name):
    runs = minimize(mcbo.problems.get(name), method=MCBO(), n_agents=20, n_steps=0, n_runs=50)
    frame = runs.state.state.memory.frame
    assert not np.any(frame.spreads) and np.all(frame.sharpness == 1) and np.all(np.abs(frame.origin) < 1e-6)


def test_given_weights_keep_their_units():
    weights = np.array([[1, 100], [1, 400], [1, 25]]).repeat(30, axis=0) / 1.0
    result = solved((100, 1), weights=weights / weights.sum(axis=1, keepdims=True))
    np.testing.assert_allclose(
        np.mean(np.reshape(result.x, (3, -1)), axis=1), [1 / 2, 2 / 3, 1 / 3], atol=0.05
    )


def test_a_given_alpha_keeps_its_units():
    def spread(method):
        return np.std(np.mean(solved(1e-7, method=method).x, axis=1))

    assert (
        spread(MCBO(alpha=1e5))
        < 0.05
        < 0.15
        < min(spread(MCBO(alpha=1e12)), spread(dataclasses.replace(MCBO(), lam=1.0)))
    )


def test_so_does_one_on_the_axis_of_a_sweep():
    found = mcbo.sweep(
        mcbo.Problem(lambda x: 1e-7 * b(x), LOWER, UPPER), {"alpha": [1e5, 1e12]}, method=MCBO()
    )
    blurred, sharp = np.std(found.x[:, 0].mean(axis=2), axis=1)
    assert blurred < 0.05 < 0.15 < sharp


def test_the_returned_weights_are_in_the_objectives_own_units():
    result = solved((1e4, 1e-3))
    f, weights = np.asarray(result.fun, float), np.asarray(result.weights, float)
    best = np.array([plain_g(f, w, np.inf).argmin() for w in weights])
    assert np.median(np.abs(np.mean(result.x[best] - result.x, axis=1))) < 0.03


def test_the_derivative_follows_an_origin_that_moves():
    def middle(t, offset):
        def fun(x):
            return jnp.array([jnp.sum(x**2), 50 * jnp.sum((x - t) ** 2)]) - offset * jnp.array([1.0, 3.0])

        return minimize(fun, [-2.0] * 2, 2.0, method=MCBO(acceptance="greedy"), n_agents=40).x.mean()

    share, slopes = jax.value_and_grad(middle, (0, 1))(1.0, 10.0)  # x = share * t, whatever the offset
    np.testing.assert_allclose(slopes, [share, 0], atol=0.02)


def test_nor_does_an_offset_move_the_unrolled_steps():
    def middle(offset):
        method = MCBO(alpha=5.0, sigma=1.0)
        options = {"method": method, "n_agents": 20, "n_steps": 30, "gradient": "unrolled"}
        return minimize(lambda x: b(x) - offset * jnp.array([1.0, 3.0]), LOWER, UPPER, **options).x.mean()

    assert abs(jax.grad(middle)(10.0)) < 1e-4
