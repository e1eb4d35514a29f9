import functools

import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
import pytest
from emulation import emulated_gpu
from helpers import LOWER, UPPER, b, plain_consensus
from hypothesis import given
from hypothesis import strategies as st

import mcbo_jax as mcbo
from mcbo_jax.methods.mcbo import consensus, gibbs, pruning, scalarization, streaming
from mcbo_jax.methods.weights import even_weights
from mcbo_jax.xla.platform import tracing_for

pytestmark = pytest.mark.versioned
ALPHAS = [0.0, 1.0, 300.0, 1e5, np.inf]


def cloud(n, m, kind, seed=0):
    rng = np.random.default_rng(seed)
    x, f = rng.normal(size=(n, 3)), rng.random((n, m))
    if kind == "front":
        f = f / np.linalg.norm(f, axis=1, keepdims=True) + 1e-4 * rng.random((n, 1))
    elif kind == "ties":
        f = np.round(f * 4) / 4
    elif kind == "duplicates":
        x, f = x[np.arange(n) % 7], f[np.arange(n) % 7]
    elif kind == "signs":
        f = (f - 0.5) * np.logspace(-2, 2, m)
    return x, f


@pytest.mark.parametrize("p", [1, 2.5, np.inf])
def test_equals_a_plain_loop(x64, p):
    x, f = cloud(40, 3, "spread")
    weights = even_weights(15, 3)
    for alpha in ALPHAS:
        found = mcbo.consensus(x, f, weights, alpha=alpha, p=p)
        np.testing.assert_allclose(found, plain_consensus(x, f, weights, alpha, p), atol=1e-9)


@pytest.mark.parametrize("route", [streaming.tile_by_tile, streaming.in_one_reduction])
@pytest.mark.parametrize(("n", "m", "p"), [(1, 2, None), (53, 2, None), (40, 3, 2.5), (21, 18, None)])
def test_sums_without_a_table_equal_the_definition(x64, route, n, m, p):
    both = jax.jit(lambda *operands: (route(*operands, p), gibbs.stored_sums(*operands, p)))
    v = scalarization.factors(even_weights(19, m), p).T
    for kind in ("spread", "front", "ties", "duplicates", "signs"):
        x, f = cloud(n, m, kind)
        f[1::9] = np.nan
        for alpha in ALPHAS:
            for found, expected in zip(*both(gibbs.make_sample(x, f), v, min(alpha, 1e308))):
                np.testing.assert_allclose(found, expected, atol=1e-9, rtol=1e-12)


@pytest.mark.parametrize(("method", "sorts"), [(mcbo.MCBO(), 1), (mcbo.MCBO(repulsion="morse"), 2)])
def test_weights_that_do_not_move_are_not_sorted_in_a_step(method, sorts):
    def solve():
        return mcbo.minimize(b, LOWER, UPPER, method=method, n_agents=9000, n_steps=7).x

    def in_steps(jaxpr, is_step=False):
        for equation in jaxpr.eqns:
            yield is_step and equation.primitive.name == "sort"
            for inner in jax.extend.core.jaxprs_in_params(equation.params):
                yield from in_steps(inner, is_step or equation.params.get("length") == 7)

    with emulated_gpu():
        assert sum(in_steps(jax.make_jaxpr(solve)().jaxpr)) == sorts


@pytest.mark.parametrize(
    ("m", "p", "side_by_side"), [(2, None, 0), (2, 2.0, 2**14), (3, None, 2**20), (5, 1.0, 0), (1, None, 0)]
)
def test_pruned_equals_dense(x64, m, p, side_by_side):
    @jax.jit
    def both(x, f, weights, alpha):
        operands = gibbs.make_sample(x, f), scalarization.factors(weights, p), alpha, p
        walk = (
            functools.partial(pruning.pruned_side_by_side, entries=side_by_side)
            if side_by_side
            else pruning.pruned
        )
        with tracing_for("gpu" if side_by_side else "cpu"):
            return walk(*operands), consensus.in_blocks(gibbs.stored_sums, 2**30, *operands)

    for kind in ("spread", "front", "ties", "duplicates", "signs"):
        x, f = cloud(1301, m, kind)
        f[::97] = np.nan
        for alpha in ALPHAS:
            np.testing.assert_allclose(
                *both(x, f, even_weights(700, m), min(alpha, 1e308)), atol=1e-9, rtol=0
            )


def test_the_large_routes_equal_a_plain_loop(x64):
    x, f = cloud(33_000, 2, "front")
    weights, rows = even_weights(4200, 2), np.arange(0, 4200, 137)
    on_accelerator = jax.jit(functools.partial(consensus.accelerator_route, p=None))
    for alpha in (1.0, 1e5):
        expected = plain_consensus(x, f, weights[rows], alpha)
        np.testing.assert_allclose(mcbo.consensus(x, f, weights, alpha=alpha)[rows], expected, atol=1e-9)
        found = on_accelerator(gibbs.make_sample(jnp.asarray(x), jnp.asarray(f)), weights, alpha)
        np.testing.assert_allclose(found[rows], expected, atol=1e-9)


def test_the_pruned_route_has_a_gradient(x64):
    x, f = cloud(1000, 2, "spread")
    weights = even_weights(1000, 2)
    slope = jax.grad(lambda alpha: mcbo.consensus(x, f, weights, alpha=alpha).sum())(500.0)
    high, low = (plain_consensus(x, f, weights, 500 + h).sum() for h in (0.01, -0.01))
    assert slope == pytest.approx((high - low) / 0.02, rel=1e-5)


@given(st.integers(0, 999), st.floats(-30, 30), st.floats(-5, 38), st.sampled_from([1, 7, 1e3, 1e30, np.inf]))
def test_stays_in_the_hull_at_any_scale(seed, size, sharpness, p):
    x, f = cloud(40, 3, "spread", seed)
    found = np.asarray(mcbo.consensus(x, f * 10**size, even_weights(15, 3), alpha=10**sharpness, p=p))
    assert ((found >= x.min(axis=0) - 1e-5) & (found <= x.max(axis=0) + 1e-5)).all()
    assert found.any(axis=1).all()


def test_a_large_p_does_not_overflow():
    value = scalarization.scalarize(jnp.array([[3e30, 1e30]]), jnp.array([[0.5, 0.5]]), jnp.array(100.0))
    assert value[0] == pytest.approx(3e30 * 0.5**0.01, rel=1e-5)


def test_bad_arguments():
    x, f = cloud(5, 2, "spread")
    with pytest.raises(ValueError, match=r"\(5, 3\), \(4, 2\)"):
        mcbo.consensus(x, f[:4], [[1, 1]], alpha=1)
    with pytest.raises(ValueError, match="alpha = -1"):
        mcbo.consensus(x, f, [[1, 1]], alpha=-1)
