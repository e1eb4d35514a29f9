import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mcbo_jax as mcbo
from mcbo_jax import MCBO, Problem, meanfield


def pair(x):
    return jnp.array([jnp.sum(x**2), jnp.sum((x - 1) ** 2)])


LINE = Problem(pair, [-1], [2])


def second_moments(solution, centre):
    axes = np.meshgrid(*solution.cells, indexing="ij")
    return np.array([np.average((axis - c) ** 2, weights=solution.marginal) for axis, c in zip(axes, centre)])


@pytest.mark.parametrize(("d", "lam", "sigma"), [(1, 1.0, 0.6), (1, 0.2, 0.8), (2, 1.0, 0.6)])
def test_the_two_moment_laws(d, lam, sigma):
    centre = np.array([0.1, -0.2][:d])
    options = {
        "method": MCBO(lam=lam, sigma=sigma),
        "n_cells": 1000 // d**2,
        "n_weights": 1,
        "consensus": centre,
    }
    options["initial"] = lambda x: np.exp(-(((x - 1) / 0.3) ** 2).sum(axis=1))
    problem = Problem(pair, [-1] * d, [11] * d)
    start, end = (meanfield.solve(problem, t_end=t, **options) for t in (0, 0.5))
    np.testing.assert_allclose(end.mean - centre, (start.mean - centre) * np.exp(-lam * 0.5), rtol=2e-3)
    growth = second_moments(end, centre) / second_moments(start, centre)
    np.testing.assert_allclose(growth, np.exp((sigma**2 - 2 * lam) * 0.5), rtol=6e-3)


def test_isotropic_noise_has_its_own_law():
    options = {
        "method": MCBO(sigma=0.4, noise="isotropic"),
        "n_cells": 120,
        "n_weights": 1,
        "consensus": [0, 0],
    }
    options["initial"] = lambda x: np.exp(-(((x - [1, 0]) / 0.3) ** 2).sum(axis=1))
    start, end = (meanfield.solve(Problem(pair, [-3, -3], [4, 3]), t_end=t, **options) for t in (0, 0.3))
    growth = second_moments(end, [0, 0]).sum() / second_moments(start, [0, 0]).sum()
    assert growth == pytest.approx(np.exp((2 * 0.4**2 - 2) * 0.3), rel=0.01)


@pytest.mark.long
def test_refinement_converges():
    errors = [
        meanfield.solve(LINE, method=MCBO(alpha=5, sigma=1), n_cells=n).err2[-1] for n in (32, 64, 128, 1024)
    ]
    gaps = np.abs(np.array(errors[:-1]) - errors[-1])
    assert (gaps[1:] < 0.6 * gaps[:-1]).all()


def test_particles_agree_with_it():
    method = MCBO(alpha=5, sigma=0.7, dt=0.005, batch_size=500)
    solution = meanfield.solve(LINE, method=method, n_cells=256, n_weights=5)
    result = mcbo.minimize(
        LINE, method=method, weights=np.repeat(solution.weights, 2000, axis=0), n_steps=200
    )
    np.testing.assert_allclose(np.reshape(result.x, (5, -1)).mean(axis=1), solution.mean[:, 0], atol=0.03)
    assert mcbo.metrics.err2(result.x, np.repeat(solution.exact, 2000, axis=0)) == pytest.approx(
        solution.err2[-1], rel=0.06
    )


def test_the_papers_problem_at_the_papers_alpha():
    problem = mcbo.problems.get("p1")
    solution = meanfield.solve(problem, n_cells=32, n_weights=7)
    exact = problem.solution(solution.weights)
    assert solution.density.shape == (7, 32, 32)
    np.testing.assert_allclose(solution.density.mean(axis=(1, 2)), 1, atol=1e-10)
    np.testing.assert_allclose(solution.exact, exact, atol=2e-3)
    np.testing.assert_allclose(solution.consensus, exact, atol=0.02)
    assert solution.err2[0] == pytest.approx((1 / 6 + ((exact - 0.5) ** 2).sum(axis=1)).mean(), rel=0.01)
    assert solution.err2[-1] < solution.err2[0] / 50


@given(st.sampled_from([0, 1, 1e5, np.inf]), st.floats(0, 5), st.floats(0, 10), st.integers(0, 15))
def test_mass_is_kept_and_never_negative(alpha, lam, sigma, cell):
    problem = Problem(
        lambda x: np.where(x > 1.5, np.nan, (x - [0, 1]) ** 2), [-1], [2], host=True, vectorized=True
    )
    options = {"n_cells": 16, "n_weights": 3, "initial": np.eye(16)[cell], "exact": [0.5]}
    solution = meanfield.solve(problem, method=MCBO(alpha, lam, sigma), **options)
    assert solution.density.min() >= 0
    np.testing.assert_allclose(solution.mass, 1, atol=1e-10)


@pytest.mark.parametrize(
    ("problem", "options", "words"),
    [
        (Problem(pair, [0] * 3, 1), {}, "d = 1 or 2.*particles"),
        (Problem(lambda x: x, [0], 1), {}, "two objectives"),
        (Problem(pair, [0], np.inf), {}, "finite bounds"),
        (LINE, {"method": mcbo.AutoMCBO()}, "MCBO"),
        (LINE, {"method": MCBO(acceptance="greedy")}, "no acceptance"),
        (LINE, {"initial": -np.ones(64)}, "initial"),
        (LINE, {"t_end": -1}, "t_end"),
        (LINE, {"n_cells": 10**10}, "GiB"),
    ],
)
def test_bad_requests(problem, options, words):
    with pytest.raises((ValueError, TypeError), match=words):
        meanfield.solve(problem, **options)
