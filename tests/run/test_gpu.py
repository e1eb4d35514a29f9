"""What a GPU does otherwise than a CPU, checked without one."""

import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from emulation import CARD, emulated_gpu, gpu_arithmetic
from helpers import FRONT, LOWER, UPPER, b, b_host, igd, plain_g

import mcbo_jax as mcbo
from mcbo_jax import MCBO, minimize
from mcbo_jax.api import sweep_rounds
from mcbo_jax.gradients.doubts import warn_where
from mcbo_jax.methods.mcbo.scalarization import scalarize
from mcbo_jax.run import limits
from mcbo_jax.xla import placement

pytestmark = pytest.mark.versioned
B = mcbo.Problem(b, LOWER, UPPER)


def test_the_emulation_has_a_gpus_quotients_and_shows_collisions():
    a = np.random.default_rng(0).random(1000, np.float32) + 1

    def found():
        sums = jax.jit(lambda index: jnp.zeros(2).at[index].add(1.0))(np.array([0, 1, 1]))
        return np.mean(jax.jit(jnp.divide)(a, a) != 1), sums.tolist()

    with gpu_arithmetic():
        missed, sums = found()
    assert 0.1 < missed < 0.2 and sums[0] == 1 and np.isnan(sums[1])
    assert found() == (0, [1, 2])


@pytest.mark.parametrize("p", [1, 3, 1e4, 1e9, np.inf])
def test_a_norm_needs_no_exact_quotient(p):
    rng = np.random.default_rng(0)
    f, weights = np.float32(rng.lognormal(0, 3, (500, 3))), np.float32(rng.dirichlet([1] * 3, 500))
    top = np.float64(f).max(axis=1)
    expected = top * plain_g(f / top[:, None], weights, p)
    with gpu_arithmetic():
        values = jax.jit(scalarize)(f, weights, np.float32(p))
        slopes = jax.jit(jax.grad(lambda *a: scalarize(*a).sum()))(f, weights, np.float32(p))
    np.testing.assert_allclose(values, expected, rtol=1e-5)
    np.testing.assert_allclose((slopes * f).sum(axis=1), expected, rtol=2e-3)  # Euler's theorem


def test_a_sweep_over_norms_finds_the_front_with_a_gpus_division():
    with emulated_gpu():
        found = mcbo.sweep(B, {"p": [2, np.inf]}, method=MCBO())
    assert mcbo.metrics.gd(found.fun, FRONT).max() < 0.05
    assert igd(found.fun[1, 0]) < 0.06  # at p = 2, even weights leave the ends of this front bare


@pytest.mark.parametrize(("n_values", "n_runs"), [(3, 8), (1, 1), (5, 205)])
def test_a_sweep_does_at_most_twice_its_work(n_values, n_runs, monkeypatch):
    made, run_to_end = [], sweep_rounds.run_to_end

    def counted(runner, snapshot):
        made.append(runner.chunks.size * len(runner.setups))
        return run_to_end(runner, snapshot)

    monkeypatch.setattr(sweep_rounds, "run_to_end", counted)
    with emulated_gpu():
        grid = {"sigma": list(range(1, n_values + 1))}
        found = mcbo.sweep(B, grid, method=MCBO(), n_runs=n_runs, n_agents=8, n_steps=2)
    assert found.n_done == n_values * n_runs <= sum(made) <= 2 * found.n_done
    assert len(made) <= 2  # and it still fills the card


@pytest.fixture
def without_a_cpu(monkeypatch):
    """As under JAX_PLATFORMS=cuda, where JAX finds no CPU device."""
    before = jax.config.jax_platforms
    jax.devices()
    monkeypatch.setattr(placement, "first_cpu", lambda: CARD)
    jax.config.update("jax_platforms", "cuda")
    yield
    jax.config.update("jax_platforms", before)


def test_what_calls_python_from_a_program_names_the_setting_that_forbids_it(without_a_cpu):
    with pytest.raises(ValueError, match="Set JAX_PLATFORMS=cuda,cpu"):
        jax.jit(lambda: minimize(b_host, LOWER, UPPER, host=True).fun)()
    with pytest.warns(mcbo.GradientWarning, match="JAX_PLATFORMS"):
        assert "callback" not in jax.jit(lambda x: warn_where(x > 0, ["high"])).lower(np.ones(1)).as_text()


def test_the_memory_of_a_card_is_never_the_hosts():
    card = types.SimpleNamespace(platform="gpu", memory_stats=lambda: None, device_memory_bytes_limit=2**33)
    assert (limits.device_bytes(card), limits.device_bytes(CARD)) == (2**33, 60 * 2**30)
    del card.device_memory_bytes_limit
    assert limits.device_bytes(card) > limits.host_bytes()


def test_the_table_counts_toward_a_cards_memory(monkeypatch):
    monkeypatch.setattr(CARD, "memory_stats", lambda: {"bytes_limit": 2**26})
    with emulated_gpu(), pytest.raises(MemoryError, match="4,096 agents"):
        minimize(b, [-2] * 40, 2, method=MCBO(), n_agents=4096)


def test_a_gradient_is_lowered_for_a_gpu_that_is_absent():
    slope = jax.jit(jax.grad(lambda t: minimize(lambda x: b(x - t), LOWER, UPPER, method=MCBO()).x.mean()))
    with pytest.warns(mcbo.GradientWarning, match="another platform"):
        assert "callback" not in slope.trace(1.0).lower(lowering_platforms=("cuda",)).as_text()


@pytest.mark.parametrize(("m", "options"), [(2, {}), (2, {"prefer": [0.3, 0.3]}), (3, {})])
@pytest.mark.filterwarnings("ignore::mcbo_jax.GradientWarning")
def test_no_additions_collide_in_a_gradient(m, options):
    """If any did, the emulation would make their sum NaN."""

    def loss(t):
        problem = mcbo.Problem(lambda x: ((x - t * jnp.eye(m, 3)) ** 2).sum(axis=1), LOWER, UPPER)
        result = minimize(problem, n_agents=30, n_steps=60, **options)
        return (result.x**2).sum() + mcbo.decide.knee(result)[0].sum()

    with gpu_arithmetic():
        assert np.isfinite(slope := jax.grad(loss)(1.0)) and slope > 0


@pytest.mark.parametrize("m", [2, 3, 4])
def test_no_additions_collide_in_the_gradient_of_a_metric(m):
    f, reference = np.float32(np.random.default_rng(m).random((2, 40, m)))

    def loss(f, reference):
        distances = mcbo.metrics.igd(f, reference) + mcbo.metrics.gd(f, reference)
        return distances + mcbo.metrics.hypervolume(f, np.ones(m))

    with gpu_arithmetic():
        found = jax.grad(loss, (0, 1))(f, reference)
    np.testing.assert_allclose(found, jax.jacfwd(loss, (0, 1))(f, reference), atol=1e-5)
