import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import LOWER, UPPER, assert_identical, b, b_host, b_rows, igd

import mcbo_jax as mcbo
from mcbo_jax import minimize


def noisy(x, key, level):
    return b(x) + level * jax.random.normal(key, (2,))


@pytest.mark.parametrize("host", [False, True])
def test_the_returned_points_are_truly_good_and_their_values_honest(host):
    rng = np.random.default_rng(0)
    fun = (lambda x, level: b_host(x) + rng.normal(0, level, 2)) if host else noisy
    results = [
        minimize(fun, LOWER, UPPER, args=(0.1,), host=host, noisy=True, max_evals=10_000, key=k)
        for k in range(3)
    ]
    truths = [b_rows(np.asarray(result.x)) for result in results]
    assert results[0].n_evals == 10_000
    assert np.median([igd(f) for f in truths]) < 0.05
    errors = np.concatenate([result.fun - f for result, f in zip(results, truths)])
    assert abs(errors.mean()) < 0.03  # the best of a few draws would be off by 0.1 or more
    assert errors.std() < 0.06


def test_a_noisy_run_goes_on_bit_for_bit_and_only_with_its_own_noise():
    def solve(level=0.1, **options):
        return minimize(
            lambda x, key, _: noisy(x, key, level), LOWER, UPPER, args=(0.1,), noisy=True, **options
        )

    short = solve(n_steps=7)
    assert_identical(solve(n_steps=22, resume=short), solve(n_steps=22))
    with pytest.raises(ValueError, match="a closure"):
        solve(0.2, resume=short)


def test_each_evaluation_has_its_own_key_and_a_greedy_method_is_warned_of():
    options = {"args": (1.0,), "noisy": True, "keep": True, "n_agents": 10, "n_steps": 5}
    with pytest.warns(UserWarning, match="luckiest"):
        kept = minimize(noisy, LOWER, UPPER, method=mcbo.MCBO(acceptance="greedy"), **options).evaluated
    assert len(np.unique((kept.fun - b_rows(kept.x)).round(4), axis=0)) == 60


@pytest.mark.long
def test_a_thousand_variables_in_two_hundred_steps():
    rng = np.random.default_rng(0)
    matrix = (np.linalg.qr(rng.normal(size=(1000, 1000)))[0] * np.geomspace(1, 10, 1000)).T.astype(np.float32)
    ends = rng.uniform(-2, 2, (2, 1000)).astype(np.float32)
    images = ends @ matrix.T
    scale = 3 / (np.diff(images, axis=0) ** 2).sum()
    result = minimize(
        lambda x: scale * ((matrix @ x - images) ** 2).sum(axis=1), [-5] * 1000, 5, smooth=True, n_steps=200
    )
    assert igd(result.fun) < 0.02
    assert result.n_grads == 200 * 25


@pytest.mark.long
def test_a_few_stiff_and_rippled_variables_do_not_hold_up_the_many():
    centre = np.random.default_rng(0).uniform(-2, 2, 2000).astype(np.float32)

    def fun(x):
        t, z = (x[0] + 5) / 10, (x - centre)[1:]
        ripples = (0.1 * z[:4] ** 2 + jnp.sin(np.pi * z[:4]) ** 2).sum()
        return 3 * jnp.stack([t**2, (1 - t) ** 2]) + (z**2).mean() + ripples

    results = [minimize(fun, [-5] * 2000, 5, smooth=True, n_steps=150, key=key) for key in range(4)]
    assert max(((np.asarray(result.x) - centre)[:, 5:] ** 2).mean() for result in results) < 0.01
    assert min(igd(result.fun) for result in results) < 0.03  # about one run in five stays in a ripple


@pytest.mark.long
def test_descent_on_a_concave_front_with_bounds_and_only_a_forward_mode():
    problem = mcbo.problems.get("zdt2", n_var=200)

    def fun(x):
        return problem.fun(
            jax.lax.while_loop(lambda c: c[0] < 1, lambda c: (c[0] + 1.0, c[1]), (x[0] * 0, x))[1]
        )

    assert (
        igd(minimize(fun, problem.lower, problem.upper, smooth=True, n_steps=100).fun, problem.front(1000))
        < 0.006
    )


def test_without_the_flag_nothing_is_differentiated():
    def fun(x):
        return b(jax.pure_callback(lambda y: y, x, x, vmap_method="expand_dims"))

    assert jax.eval_shape(lambda: minimize(fun, LOWER, UPPER).n_grads).shape == ()
    with pytest.raises(TypeError, match="smooth=False"):
        minimize(fun, LOWER, UPPER, smooth=True)
    with pytest.raises(ValueError, match="JAX can trace"):
        minimize(jnp.abs, LOWER, UPPER, smooth=True, host=True)
