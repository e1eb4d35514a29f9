"""Derivatives at kinks, along flat directions, and of the other fields and inputs of a solve."""

import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import mcbo_jax as mcbo
from mcbo_jax import MCBO, Evaluation, minimize

pytestmark = pytest.mark.filterwarnings("error::mcbo_jax.GradientWarning")

norm, Y = jnp.linalg.norm, np.float32([1.5, 0.8, 0.3])
RNG = np.random.default_rng(1)
A = RNG.normal(size=(12, 3)).astype(np.float32)
B = (A @ [1, -0.5, 0.7] + 0.4 * RNG.normal(size=12)).astype(np.float32)
CORNERS = np.float32([[0, 0, 0], [1, 0, 0.2], [0.3, 0.9, 0]])


def square(v):
    return jnp.sum(v**2)


def pair(x, t):
    return [square(x), square(x - t)]


def chased(x, t):
    return lax.scan(lambda at, u: (at + jnp.clip(u, -0.4 * t, 0.4 * t), (at + u / 9 - t) ** 2), 0.0, x)[
        1
    ].sum()


# In each of these, scaling t and the box scales the whole Pareto set, so the slope of x at t = 1 is x itself.
SCALING = {
    "distances": pytest.param(lambda x, t: [norm(x), norm(x - t)], marks=pytest.mark.versioned),
    "lasso": lambda x, t: [square(x - t * Y), jnp.abs(x).sum()],
    "bfloat16": lambda x, t: [square(x.astype(jnp.bfloat16)), square((x - t).astype(jnp.bfloat16))],
    "minimax": lambda x, t: [jnp.abs(A @ x - t * B).max(), norm(x)],
    "hinge and where": lambda x, t: [
        jax.nn.relu(t - A**2 @ x).sum(),
        jnp.where(x > 0, x, -3 * x).sum() + norm(x),
    ],
    "clips in a scan": pytest.param(lambda x, t: [chased(x, t), jnp.abs(x).sum()], marks=pytest.mark.long),
    "three distances": pytest.param(lambda x, t: [norm(x - t * c) for c in CORNERS], marks=pytest.mark.long),
}


def check_scaling(fun, mean_error):
    x, dx = jax.jvp(lambda t: minimize(fun, [-2 * t] * 3, 2 * t, args=(t,)).x, (1.0,), (1.0,))
    assert norm(dx.mean(axis=0) - x.mean(axis=0)) < mean_error * norm(x.mean(axis=0))
    assert np.median(norm(dx - x, axis=1)) < 0.05 * norm(x, axis=1).mean()


@pytest.mark.parametrize("fun", SCALING.values(), ids=SCALING)
def test_kinks_inside_the_front_and_at_its_ends(fun):
    check_scaling(fun, mean_error=0.03)


@pytest.mark.long
def test_the_kinks_of_a_sorted_sum():
    """A few rows get a wrong slope, and each moves the mean by up to 1.7%. Some keys leave rows unsettled."""
    warnings.filterwarnings("default", ".*The optimality conditions could not", mcbo.GradientWarning)
    check_scaling(lambda x, t: [jnp.sort(A @ x - t * B)[-4:].sum(), square(x)], mean_error=0.06)


def test_the_published_method_at_kinks_in_a_far_larger_box_and_in_small_units():
    shares = np.linspace(0, 0.6, 50)

    def mean(t):
        options = {
            "method": MCBO(sigma=3.0, dt=0.1, acceptance="greedy"),
            "weights": np.stack([shares, 1 - shares], axis=1),
        }
        return minimize(lambda x: [1e-4 * norm(x), 1e-4 * norm(x - t)], [-50] * 3, 50, **options).x.mean()

    assert jax.grad(mean)(1.0) == pytest.approx(0.7, rel=0.02)


@pytest.mark.parametrize(
    ("shares", "lower"), [(lambda z: z / z.sum(), 0.05), (jax.nn.softmax, -1.0)], ids=["quotient", "softmax"]
)
def test_a_direction_that_changes_no_objective(shares, lower):
    problem = mcbo.Problem(
        lambda z, t: [square(shares(z) - 1 / 3), square(shares(z) - jnp.array([t, 0.8 - t, 0.2]))],
        [lower] * 3,
        1,
    )

    def read(t):
        result = minimize(problem, args=(t,))
        return jnp.array(
            [jax.vmap(shares)(result.x)[:, 0].mean(), shares(mcbo.decide.knee(result)[0])[0]]
        ), result

    slopes, result = jax.jacfwd(read, has_aux=True)(0.55)
    np.testing.assert_allclose(slopes, 0.5, rtol=0.04)
    found = mcbo.diagnose(problem, result, args=(0.55,))
    assert found.singular.mean() > 0.8 and "changes no objective" in found.advice


def test_a_normalization_whose_front_ends_at_a_vertex():
    """There Newton's step heads for a saddle, and only doubles z."""
    risks, gains = np.float32([0.1, 0.15, 0.2, 0.3]), np.float32([0.03, 0.06, 0.08, 0.11])

    def portfolio(z, t):
        return [norm(risks * z / z.sum()), 0.2 - t * gains @ z / z.sum()]

    def best_cost(t):
        x0 = np.outer([0.2, 0.4, 0.6, 0.8], [0, 0, 0, 1])
        return minimize(portfolio, [0] * 4, 1, args=(t,), x0=x0).fun[:, 1].min()

    assert jax.grad(best_cost)(1.0) == pytest.approx(-0.11, rel=0.01)


@pytest.mark.long
def test_points_stay_evenly_spread_over_a_surface_whose_rim_moves():
    """The front is the triangle between three corners, so the mean is its centroid, however it is scaled."""

    def mean(t):
        def fun(x):
            shares = jnp.array([x[0] * x[1], x[0] * (1 - x[1]), 1 - x[0]])
            return shares @ jnp.array([[1, 0, 0], [0, 1, 0], [t, t / 2, 1]]) + x[2] ** 2

        return minimize(fun, [0, 0, -1], 1).fun.mean(axis=0)

    # Over 20 keys the median error is 0.02. The largest is 0.05.
    np.testing.assert_allclose(jax.jacfwd(mean)(0.2), [1 / 3, 1 / 6, 0], atol=0.055)


def test_a_linear_program():
    def fun(x, t):
        costs, supply = jnp.array([[1, 2, 3], [3, 1.2, 0.4]]), jnp.array([[1, 1, 1], [0.5, 2, 1]])
        return Evaluation(costs @ x, t * jnp.array([1, 1.2]) - supply @ x)

    x, dx = jax.jvp(lambda t: minimize(fun, [0] * 3, 3, args=(t,)).x, (1.0,), (1.0,))
    np.testing.assert_allclose(dx.mean(axis=0), x.mean(axis=0), rtol=0.03)


def test_aux_weights_and_a_front_that_changes_its_shape():
    """Points stay evenly spread along the curve (s, (1.2 - s)^t), which a quadrature gives."""

    def fun(x, t):
        return [x[0], (1.2 - x[0]) ** t + x[1] ** 2], {
            "copy": x[0],
            "own": t * x[0],
            "count": (x[0] > 0.5) * 1,
        }

    def exact(t):
        s = np.linspace(0, 1, 20_001)
        u = ((1.2 - s) ** t - 0.2**t) / (1.2**t - 0.2**t)
        reached = np.append(0, np.cumsum(np.hypot(np.diff(s), np.diff(u))))
        s, u = (np.interp(np.linspace(0, reached[-1], 100), reached, each) for each in (s, u))
        return np.array([s.mean(), s.mean(), t * s.mean(), ((u + 1e-6) / (s + u + 2e-6)).mean()])

    def read(t):
        result = minimize(fun, [0, -1], 1, args=(t,), has_aux=True)
        return jnp.stack([result.x[:, 0], result.aux["copy"], result.aux["own"], result.weights[:, 0]]).mean(
            axis=1
        )

    np.testing.assert_allclose(jax.jacrev(read)(2.5), (exact(2.51) - exact(2.49)) / 0.02, rtol=0.03)


def test_the_violation_of_a_problem_without_a_feasible_point():
    def read(t):
        fun = lambda x: Evaluation(pair(x, 1.0), square(x - t) + t**2)  # noqa: E731
        result = minimize(fun, [-2, -2], 2, method=MCBO(sigma=3.0, dt=0.1, acceptance="greedy"), n_agents=20)
        return jnp.array([result.violation.mean(), result.x.mean()])

    with pytest.warns(mcbo.GradientWarning, match="infeasible"):
        slopes = jax.jacrev(read)(0.5)
    np.testing.assert_allclose(slopes, (read(0.51) - read(0.49)) / 0.02, rtol=0.03)


@pytest.mark.versioned
def test_with_a_preference_and_by_it():
    def mean(t, wish):
        return minimize(pair, [-2, -2], 2, args=(t,), prefer=[wish, None]).fun[:, 0].mean()

    by_t, by_wish = jax.grad(mean, (0, 1))(1.0, 0.5)
    keys = [
        lambda t, w, k=k: minimize(pair, [-2, -2], 2, args=(t,), prefer=[w, None], key=k).fun[:, 0].mean()
        for k in range(4)
    ]
    assert by_wish == pytest.approx(np.mean([f(1.0, 0.6) - f(1.0, 0.4) for f in keys]) / 0.2, rel=0.03)
    assert by_t + by_wish == pytest.approx(
        2 * float(mean(1.0, 0.5)), rel=0.01
    )  # f1 scales as t^2 and the wish
    assert (by_t, by_wish) == pytest.approx((0.10, 0.94), abs=0.03)


def test_the_default_method_with_weights_and_by_them():
    shares = np.linspace(0.2, 0.5, 100)

    def mean(inputs):
        weights = jnp.stack([shares * inputs[1], 1 - shares], axis=1)
        return minimize(lambda x: [square(x), norm(x - inputs[0])], [-2, -2], 2, weights=weights).x.mean()

    at = np.float32([1, 1])
    differences = [(mean(at + h) - mean(at - h)) / 0.2 for h in 0.1 * np.eye(2, dtype=np.float32)]
    np.testing.assert_allclose(jax.grad(mean)(at), differences, rtol=0.04)


class Shift(eqx.Module):
    by: jax.Array
    activation: object = jnp.negative

    def __call__(self, x):
        return self.activation(x - self.by)


GREEDY = {"method": MCBO(sigma=3.0, dt=0.1, acceptance="greedy"), "n_agents": 20}


@pytest.mark.parametrize(
    "solve",
    [
        lambda t: minimize(lambda x, g, t: [g(x), g(x - t)], [-2, -2], 2, args=(square, t), **GREEDY),
        lambda t: minimize(lambda x, g: [square(x), square(g(x))], [-2, -2], 2, args=(Shift(t),), **GREEDY),
        lambda t: minimize(
            lambda x, g: [square(x), square(g(x))], [-2, -2], 2, args=(lambda x: x - t,), **GREEDY
        ),
        lambda t: minimize(lambda x: pair(x, t), [-2, -2], 2, allowed=lambda x: x[0] < 1.8, **GREEDY),
    ],
    ids=["a function in args", "a module in args", "a closure in args", "a rule beside a closure"],
)
def test_however_the_input_reaches_fun(solve):
    assert jax.grad(lambda t: solve(t).x.mean())(1.0) == pytest.approx(0.5, rel=0.02)
