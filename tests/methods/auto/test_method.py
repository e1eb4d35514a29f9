import jax
import jax.numpy as jnp
import moocore
import numpy as np
import pytest
from helpers import FRONT, LOWER, UPPER, assert_identical, b, b_rows, has_nan, igd, solved

import mcbo_jax as mcbo

pytestmark = pytest.mark.optimized


def on_host(fun, lower=LOWER, upper=UPPER, **options):
    """Host problems of one shape share their compiled steps, which keeps these tests quick."""
    return mcbo.minimize(fun, lower, upper, host=True, vectorized=True, **options)


def test_the_front_is_even_and_reaches_its_ends():
    f = mcbo.minimize(b, LOWER, UPPER).pareto()[1]
    gaps = np.linalg.norm(np.diff(f, axis=0), axis=1)
    assert len(f) == 100
    assert igd(f) < 0.0135
    assert gaps.std() < 0.2 * gaps.mean()
    np.testing.assert_allclose(f[[0, -1]], FRONT[[0, -1]], atol=0.06)


def test_scaling_by_powers_of_two_changes_no_bit():
    sizes, units = np.array([2.0**-20, 1, 2.0**30]), np.array([2.0**25, 2.0**-33])
    plain = on_host(b_rows, n_steps=60)
    scaled = on_host(lambda x: b_rows(x / sizes) * units, -2 * sizes, 2 * sizes, n_steps=60)
    assert_identical((scaled.x / sizes, scaled.fun / units), (plain.x, plain.fun))


def test_shifted_variables():
    shift = np.array([1e6, -50, 0])
    assert solved(on_host(lambda x: b_rows(x - shift), shift - 2, shift + 2).fun)


@pytest.mark.parametrize(
    ("name", "limit"), [("zdt4", 0.006), ("dtlz1", 0.025), ("dtlz3", 0.07), ("zdt3", 0.006), ("dtlz5", 0.006)]
)
@pytest.mark.long
def test_local_disconnected_and_degenerate_fronts(name, limit):
    problem = mcbo.problems.get(name)
    result = mcbo.minimize(problem, n_runs=3)
    assert np.median([igd(f, problem.front(1000)) for f in result.fun]) < limit


@pytest.mark.long
def test_most_runs_leave_the_last_local_front_of_shifted_ripples():
    problem, shift = mcbo.problems.get("dtlz3"), np.append([0, 0], np.linspace(-0.27, 0.23, 10))
    result = mcbo.minimize(
        lambda x: problem.fun(x + shift), problem.lower, problem.upper, max_evals=30_000, n_runs=16
    )
    assert sum(igd(f, problem.front(1000)) < 0.1 for f in result.fun) >= 12  # about one in sixteen does not


def test_a_sharply_bent_front():
    result = on_host(lambda x: (b_rows(x) / 3) ** 2)
    assert igd(result.fun, (FRONT / 3) ** 2) < 0.007
    assert result.fun.max(axis=0).min() > 0.85


@pytest.mark.long
def test_no_stray_point_stays_for_being_best_by_a_hair():
    problem = mcbo.problems.get("dtlz1")

    def folded(x):  # the front's ends lie inside the box, so no objective ties at 0
        return problem.fun(jnp.concatenate([jnp.sin(3 * x[:2] + 2) ** 2, x[2:]]))

    f = np.asarray(mcbo.minimize(folded, problem.lower, problem.upper, n_runs=12).fun)
    levels = np.median(f.sum(axis=2), axis=1)  # 0.5 on the front, and 1 or more where a run is on a local one
    assert np.median(levels) < 0.51
    assert (f.max(axis=(1, 2)) < 2 * levels).all()


@pytest.mark.long
def test_one_objective():
    result = on_host(lambda x: 5 + b_rows(x)[:, 1])
    np.testing.assert_allclose(result.pareto()[0], [[1, 1, 1]], atol=1e-5)


@pytest.mark.long
def test_objectives_that_agree_or_are_constant():
    assert on_host(lambda x: b_rows(x)[:, [1, 1]]).fun.max() < 1e-12
    flat = on_host(lambda x: b_rows(x) * [1, 0])
    assert flat.fun.max() < 1e-12
    assert not has_nan(flat)


@pytest.mark.long
def test_ten_objectives():
    problem = mcbo.problems.get("dtlz2", n_obj=10)
    f = mcbo.minimize(problem).pareto()[1]
    assert np.median(np.linalg.norm(f, axis=1)) < 1.05
    assert f.max(axis=0).min() > 0.7


@pytest.mark.parametrize(("n", "m"), [(1, 2), (2, 5), (7, 3)])
@pytest.mark.long
def test_few_agents(n, m):
    centres = np.linspace(0, 1, m)[:, None]
    result = on_host(lambda x: ((x[:, None] - centres) ** 2).sum(axis=2), n_agents=n)
    assert result.weights.shape == result.fun.shape == (n, m)
    assert np.ptp(result.x, axis=1).max() < 0.5  # near the diagonal, where the Pareto set lies


@pytest.mark.parametrize("name", ["zdt1", "dtlz2"])
@pytest.mark.long
def test_many_agents_give_a_finer_front(name):
    problem = mcbo.problems.get(name, n_var=4)
    f = mcbo.minimize(problem, n_agents=3000, n_steps=60).pareto()[1]
    assert len(f) > 2500
    assert moocore.igd(f, ref=problem.front(5000)) < {"zdt1": 5e-4, "dtlz2": 0.015}[name]


@pytest.mark.parametrize("key", range(4))
def test_the_best_values_seen_are_kept(key):
    """A record that wins no sub-problem is sure to last only for five steps, so a slight one may be lost."""
    seen = []
    best = on_host(lambda x: seen.append(b_rows(x)) or seen[-1], n_steps=37, key=key).fun.min(axis=0)
    np.testing.assert_array_equal(best, np.concatenate(seen).min(axis=0))


@pytest.mark.long
def test_the_users_weights_stay():
    weights = np.array([[0.9, 0.1], [0.5, 0.5], [0.1, 0.9], [1, 0], [0, 1]] * 4)
    result = on_host(b_rows, weights=weights)
    np.testing.assert_array_equal(result.weights, weights)
    np.testing.assert_allclose(result.x[:5].mean(axis=1), [0.25, 0.5, 0.75, 0, 1], atol=0.1)


def test_tol_stops_early_with_a_solved_front():
    result = mcbo.minimize(b, LOWER, UPPER, tol=1e-4, n_steps=10**6)
    assert (result.status, result.success) == (mcbo.Status.CONVERGED, True)
    assert 50 < result.n_steps < 1000
    assert result.n_evals == 100 * (result.n_steps + 1)
    assert solved(result.fun)
    assert_identical(mcbo.minimize(b, LOWER, UPPER, tol=1e-4, resume=result, n_steps=10**6), result)


def test_under_jit_and_vmap():
    def run(key, sigma):
        return mcbo.minimize(b, LOWER, UPPER, method=mcbo.AutoMCBO(sigma=sigma), key=key, n_steps=100).fun

    fronts = jax.jit(jax.vmap(run))(jax.random.split(jax.random.key(0), 2), jnp.array([0.8, 1.0]))
    assert all(solved(f) for f in fronts)
    assert (fronts[0] != fronts[1]).any()
