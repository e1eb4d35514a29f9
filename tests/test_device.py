"""`python -m pytest -m device`: solves, sweeps and gradients on an accelerator, against closed forms and the CPU.

Without an accelerator, an emulated GPU takes its place. B(x, t) is (|x|^2, |x - t|^2) on [-2, 2]^3, whose Pareto
set is x = s t for s in [0, 1]. Rounding soon parts two runs as another key would, so single steps are compared
closely, and whole runs by their errors.
"""

import contextlib
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from emulation import emulated_gpu
from helpers import FRONT, LOWER, UPPER, assert_identical, b_host, b_rows, igd, plain_consensus

import mcbo_jax as mcbo
from mcbo_jax import MCBO, minimize
from mcbo_jax.methods.weights import even_weights
from mcbo_jax.xla.platform import tracing_for

pytestmark = [pytest.mark.device, pytest.mark.long, pytest.mark.versioned]
GREEDY = MCBO(sigma=10.0, acceptance="greedy")


def b(x, t=1.0):
    return jnp.array([jnp.sum(x**2), jnp.sum((x - t) ** 2)])


B = mcbo.Problem(b, LOWER, UPPER)


def has_accelerator():
    return jax.default_backend() != "cpu"


def on_the_device():
    return contextlib.nullcontext() if has_accelerator() else emulated_gpu()


def on_the_cpu():
    return jax.default_device(jax.devices("cpu")[0])


def on_both(solve):
    with on_the_device():
        found = jax.block_until_ready(solve())
    with on_the_cpu():
        return found, solve()


def assert_true_rows(result):
    x = np.asarray(result.x).reshape(-1, 3)
    np.testing.assert_allclose(np.reshape(result.fun, (-1, 2)), b_rows(x), rtol=1e-5, atol=1e-6)


def assert_equally_good(errors, cpu_errors, most, factor=1.5):
    assert np.median(errors) < most
    assert np.median(errors) < factor * np.median(cpu_errors)


@pytest.mark.parametrize(
    ("n", "d", "m", "p"),
    [
        (100, 2, 2, np.inf),
        (301, 32, 3, 2.0),
        (4096, 40, 2, np.inf),
        (20_000, 10, 3, np.inf),
        (9000, 40, 2, 3.0),
    ],
)
def test_the_consensus_equals_a_plain_loop(n, d, m, p):
    rng = np.random.default_rng(n)
    x, f, weights = rng.normal(size=(n, d)), rng.random((n, m)), np.float32(even_weights(n, m))
    x, f = np.float32(x), np.float32(f / np.linalg.norm(f, axis=1, keepdims=True) + 0.01 * rng.random((n, 1)))
    rows, f[::50] = rng.choice(n, 40), np.nan
    counts = np.isfinite(f[:, 0])
    for alpha in (0.0, 30.0, 3000.0):
        expected = plain_consensus(np.float64(x[counts]), np.float64(f[counts]), weights[rows], alpha, p)
        with on_the_device(), tracing_for(None if has_accelerator() else "gpu"):
            found = mcbo.consensus(x, f, weights, alpha=alpha, p=p)
        np.testing.assert_allclose(found[rows], expected, atol=2e-3)


@pytest.mark.parametrize(
    "method", [MCBO(alpha=10.0), MCBO(alpha=10.0, p=2.0, batch_size=30, repulsion="morse", noise="isotropic")]
)
def test_steps_of_the_published_method_equal_the_cpus(method):
    found, cpu = on_both(lambda: minimize(B, method=method, n_steps=3))
    assert found.x.devices() == {jax.devices()[0]}
    np.testing.assert_allclose(found.x, cpu.x, atol=1e-3)


def test_many_runs_of_the_published_method_have_the_papers_error():
    problem = mcbo.problems.get("p1")
    exact = problem.solution(even_weights(100, 2), np.inf)
    errors = [
        mcbo.metrics.err2(r.x, exact) for r in on_both(lambda: minimize(problem, method=MCBO(), n_runs=100))
    ]
    assert np.mean(errors, axis=1) == pytest.approx(7.4e-4, rel=0.2)


def test_many_runs_of_the_default_method():
    found, cpu = on_both(lambda: minimize(B, n_steps=100, n_runs=6))
    assert_true_rows(found)
    assert_equally_good(list(map(igd, found.fun)), list(map(igd, cpu.fun)), 0.02)


def test_constraints_and_discrete_variables():
    """With k = 2 and the second offset, the front is B's for s from 1/2 to 1."""

    def fun(v):
        penalty = (v["k"] - 2) ** 2 + v["offset"] + jnp.abs(v["order"] - np.arange(4)).sum()
        return mcbo.Evaluation(b(v["x"]) + penalty, inequality=1.5 - v["x"].sum())

    variables = {
        "x": mcbo.Real(LOWER, UPPER),
        "k": mcbo.Integer(0, 9),
        "offset": mcbo.Choice([1.0, 0.0, 3.0]),
        "order": mcbo.Permutation(4),
    }
    found, cpu = on_both(lambda: minimize(fun, variables, n_steps=200))
    assert found.feasible.all() and (np.sum(found.x["x"], axis=1) >= 1.5 - 1e-5).all()
    assert (found.x["k"] == 2).all() and (found.x["order"] == np.arange(4)).all()
    assert_equally_good(igd(found.fun, FRONT[500:]), igd(cpu.fun, FRONT[500:]), 0.02)


def test_noise():
    def fun(x, key):
        return b(x) + 0.05 * jax.random.normal(key, (2,))

    problem = mcbo.Problem(fun, LOWER, UPPER, noisy=True)
    both = on_both(lambda: [minimize(problem, n_steps=300, key=key) for key in range(3)])
    assert_equally_good(*([igd(b_rows(np.asarray(run.x))) for run in runs] for runs in both), 0.05)
    np.testing.assert_allclose(both[0][0].noise, 0.05, rtol=0.3)


def test_a_sweep_over_norms_and_arguments():
    grid = {"p": [2, np.inf], "args": [(0.5,), (1.0,), (1.5,)]}
    both = on_both(lambda: mcbo.sweep(B, grid, method=GREEDY, n_runs=4))
    for i, j in np.ndindex(2, 3):
        scale = grid["args"][j][0] ** 2
        assert mcbo.metrics.gd(both[0].fun[i, j] / scale, FRONT).max() < 0.05
        assert_equally_good(*([igd(f / scale) for f in found.fun[i, j]] for found in both), 0.2)


@pytest.mark.parametrize(("method", "most"), [(GREEDY, 0.004), (None, 0.002)], ids=["published", "default"])
def test_a_large_swarm(method, most):
    found, cpu = on_both(lambda: minimize(B, method=method, n_agents=10_000, n_steps=60))
    assert_true_rows(found)
    assert_equally_good(igd(found.fun), igd(cpu.fun), most)


@pytest.mark.parametrize("method", [GREEDY, None], ids=["published", "default"])
def test_a_gradient_is_right_and_repeats(method):
    slope = jax.grad(lambda t: minimize(B, method=method, n_steps=300, args=(t,)).x.mean())
    with on_the_device():
        first, second = slope(1.0), slope(1.0)
    assert first == second == pytest.approx(0.5, abs=0.02)


@pytest.mark.parametrize("options", [{"method": GREEDY}, {"n_runs": 6}], ids=["published", "default"])
def test_a_checkpoint_moves_to_the_device_and_back(options, tmp_path):
    solve = functools.partial(minimize, B, checkpoint=tmp_path / "run.npz", **options)
    with on_the_cpu():
        first = solve(n_steps=20)
    with on_the_device():
        assert_identical(solve(n_steps=20).state.state.memory, first.state.state.memory)
        second = solve(n_steps=300)
    with on_the_cpu():
        third = solve(n_steps=301)
    assert np.all(second.n_evals == 30_100) and np.all(third.n_evals == 30_200)
    assert_true_rows(third)
    before, after = (mcbo.metrics.gd(each.fun, FRONT).mean() for each in (first, third))
    assert after < min(0.05, before)


def test_a_host_objective_leaves_the_card_alone():
    def in_use():
        """The allocations so far, where the device counts them, and the arrays on any accelerator."""
        arrays = jax.live_arrays() if has_accelerator() else []
        return (jax.devices()[0].memory_stats() or {}).get("num_allocs"), len(arrays)

    before = in_use()
    result = minimize(b_host, LOWER, UPPER, host=True, n_steps=60)
    after = in_use()
    assert after[0] == before[0] and after[1] <= before[1]
    assert isinstance(result.x, np.ndarray) and igd(result.fun) < 0.03
