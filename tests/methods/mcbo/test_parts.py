"""A researcher's own noise, acceptance and scalarization."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import LOWER, UPPER, b, b_host, b_rows

import mcbo_jax as mcbo
from mcbo_jax import MCBO, minimize

SMALL = {"n_agents": 12, "n_steps": 8}


def isotropic(pull, draws):
    return jnp.linalg.norm(pull, axis=1, keepdims=True) * draws


def annealed(gain, draws, step):
    return draws < jnp.exp(gain / (0.5 * 0.7**step))


@pytest.mark.parametrize(
    ("own", "twin"),
    [
        (
            {"noise": lambda pull, draws: pull * draws, "acceptance": lambda gain, draws, step: gain > 0},
            {"acceptance": "greedy"},
        ),
        (
            {"noise": isotropic, "acceptance": annealed},
            {"noise": "isotropic", "acceptance": mcbo.Annealed(0.5, 0.7)},
        ),
        ({"scalarization": lambda f, w: jnp.max(w * f), "acceptance": "greedy"}, {"acceptance": "greedy"}),
        (
            {"scalarization": lambda f, w: w @ f, "alpha": np.inf, "batch_size": 5},
            {"p": 1, "alpha": np.inf, "batch_size": 5},
        ),
    ],
)
def test_each_agrees_with_its_twin_draw_for_draw(x64, own, twin):
    found, expected = (minimize(b, LOWER, UPPER, method=MCBO(**options), **SMALL) for options in (own, twin))
    np.testing.assert_allclose(found.x, expected.x, atol=1e-9)


def test_a_scalarization_that_is_neither_monotone_nor_positive(x64):
    def g(f, w):
        return (w @ f - 2) ** 2 - 5

    method = MCBO(scalarization=g, sigma=0, lam=100, alpha=3.0)  # one step lands on the consensus
    start, end = (minimize(b, LOWER, UPPER, method=method, n_agents=1500, n_steps=k) for k in (0, 1))
    x, f, weights = map(np.asarray, (start.x, start.fun, start.weights))
    masses = np.exp(-3 * ((weights[::97] @ f.T - 2) ** 2))
    np.testing.assert_allclose(end.x[::97], masses @ x / masses.sum(axis=1, keepdims=True), atol=1e-9)
    assert minimize(lambda x: b_host(x) - 9, LOWER, UPPER, host=True, method=method, **SMALL).success


def test_the_gradient_follows_the_users_scalarization():
    def loss(t):
        method = MCBO(scalarization=lambda f, w: w @ f, acceptance="greedy", sigma=8)
        result = minimize(
            lambda x: b(x / t), LOWER, UPPER, method=method, weights=np.tile([[0.8, 0.2]], (30, 1))
        )
        return result.x.mean()

    assert jax.grad(loss)(1.0) == pytest.approx(0.2, abs=0.01)  # Chebyshev's would give 1/3


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"noise": lambda pull, draws: draws[:, :1]}, r"noise returned shape \(12, 1\).*\(12, 3\)"),
        ({"acceptance": lambda gain, draws, step: True}, r"acceptance returned shape \(\).*\(12,\)"),
        ({"scalarization": lambda f, w: w * f}, r"scalarization returned shape \(2,\)"),
        ({"sigma": lambda step: jnp.ones(3)}, r"sigma returned shape \(3,\)"),
        ({"noise": lambda pull, draws: None}, "noise returned None"),
    ],
)
@pytest.mark.parametrize("host", [False, True])
def test_a_wrong_shape_is_named(options, words, host):
    with pytest.raises((ValueError, TypeError), match=words):
        minimize(
            b_rows if host else b, LOWER, UPPER, host=host, vectorized=host, method=MCBO(**options), **SMALL
        )
