"""The parts of a noisy run: the learned Pareto set, the finalists and their measurement, alone and together."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mcbo_jax as mcbo
from mcbo_jax.methods.auto import finalists, measurement, turns
from mcbo_jax.methods.auto.operators.pareto_set import ParetoSet
from mcbo_jax.methods.auto.subproblems import Subproblems
from mcbo_jax.methods.context import Context, Facts
from mcbo_jax.methods.normalization import Normalization, beyond_a_jump
from mcbo_jax.methods.points import Points, Trials
from mcbo_jax.methods.weights import even_weights
from mcbo_jax.metrics import hypervolume
from mcbo_jax.problem.box import Box
from mcbo_jax.xla.random import Source

SEEDS, D, N = st.integers(0, 9999), 12, 41
LEARNER, FACTS = ParetoSet(), Facts(N, D, np.dtype("f4"), n_objectives=2, noisy=True)
S = np.linspace(0, 1, 200, dtype=np.float32)


def context_at(step):
    box = Box(*jnp.float32([[-2] * D, [2] * D] * 2))
    return Context(box, Source(jnp.uint32([0, 1]), jnp.int32(step)), FACTS)


def points(f, x=None, violation=0):
    f = jnp.float32(f)
    return Points(f if x is None else jnp.float32(x), f, jnp.zeros(len(f)) + violation)


@jax.jit
def learned(scale, least):
    """300 updates on two spheres around 0 and 1, where the first variable must be at least `least`."""

    def update(step, state):
        context = context_at(step)
        x = LEARNER.pairs(state, context, 1.0)
        f = jnp.stack([(x**2).mean(axis=1), ((x - 1) ** 2).mean(axis=1)], axis=1)
        f += 0.05 * jax.random.normal(jax.random.key(step), f.shape)
        new = points(f * scale, x, jnp.maximum(least - x[:, 0], 0))
        return LEARNER.learn(state, context, 1.0, Trials.bare(x, step), new, jnp.ones(N, bool))

    state = jax.lax.fori_loop(0, 300, update, LEARNER._fresh(FACTS, jnp.full(D, -1.0), jnp.int32(0)))
    offer = LEARNER.offer(state, context_at(300))
    return offer.positions(jnp.arange(len(offer.f))), offer.f / scale, offer.counts


@pytest.mark.parametrize("scale", [(1, 1), (1e-6, 1e6)])
def test_alone_it_learns_the_segment_between_two_centres_at_any_scale(scale):
    x, estimates, counts = learned(np.float32(scale), -2.0)
    assert counts.all() and x.std(axis=1).max() < 0.1
    assert x.mean(axis=1).min() < 0.2 and x.mean(axis=1).max() > 0.8
    true = np.stack([(x**2).mean(axis=1), ((x - 1) ** 2).mean(axis=1)], axis=1)
    assert np.abs(estimates - true).mean() < 0.03


def test_infeasible_pairs_lead_it_to_the_feasible_set():
    x, _, counts = learned(np.ones(2, np.float32), 1.2)
    assert counts.mean() > 0.8 and x[counts, 0].min() > 1.2


def test_pairs_are_mirrored_and_are_found_again_in_any_order():
    state, context = LEARNER._fresh(FACTS, jnp.full(D, 0.25), jnp.int32(0)), context_at(3)
    x = LEARNER.pairs(state, context, 1.0)
    np.testing.assert_allclose(x[:-1:2] + x[1::2], 0.5, atol=1e-6)
    order = np.random.default_rng(0).permutation(N)
    trials = jax.tree.map(lambda rows: rows[order], Trials.bare(x, 3))
    pairs = LEARNER._pairs(context, trials, points(x[order, :2], x[order]), order != 5)
    assert np.flatnonzero(~pairs.is_whole).tolist() == [2]
    np.testing.assert_allclose(4 * pairs.gap[3:], (x[:-1:2] - x[1::2])[3:], atol=1e-6)


@given(st.floats(0, 1))
def test_the_share_of_the_steps_is_kept_and_the_finalists_are_never_left_out(share):
    steps = np.arange(8000, dtype=np.int32)
    is_learning = np.asarray(turns.is_learning(jnp.asarray(steps), share))
    assert is_learning.mean() == pytest.approx(7 / 8 * share, abs=0.01)
    assert (turns.measures_finalists(steps) & ~is_learning).reshape(-1, 8).any(axis=1).all()


@given(SEEDS)
def test_the_running_means_and_variances_are_numpys(seed):
    rng = np.random.default_rng(seed)
    draws, fails = rng.normal(5, 2, (6, 4, 2)), rng.random((6, 4)) < [0, 0, 0.3, 0.3]
    fails[-2:] = False
    measured = measurement.unmeasured(points(np.full((4, 2), -99)))
    for f, failed in zip(draws, fails):
        measured = measurement.with_draws(
            measured, points(f * ~failed[:, None], None, np.where(failed, np.inf, 0))
        )
    kept = np.ma.array(draws, mask=np.stack([fails] * 2, axis=2))
    np.testing.assert_allclose(measured.points.f, kept.mean(axis=0), rtol=1e-5)
    np.testing.assert_allclose(
        measured.squares / measured.draws[:, None], kept.var(axis=0), rtol=1e-3, atol=1e-5
    )


@jax.jit
def smoothed(f, errors):
    expected = points(np.stack([S, 1 - S], axis=1))
    frame = Normalization(jnp.zeros(2), jnp.ones(2))
    places, neighbours = measurement.neighbours_of(measurement.unmeasured(expected), frame)
    return measurement.smoothed(f, errors**2, jnp.ones(len(f), bool), places, neighbours)


@given(SEEDS)
def test_smoothing_removes_luck_but_neither_real_differences_nor_exact_values(seed):
    rng = np.random.default_rng(seed)
    true = np.stack([S**2, 1 - S], axis=1)
    errors = np.stack([0.02 + 0.1 * S, 0 * S], axis=1)
    f = true + errors * rng.normal(size=true.shape)
    means, squared = smoothed(f, errors)
    np.testing.assert_allclose(means[:, 1], true[:, 1], atol=1e-6)
    assert (means - true)[:, 0].std() < 0.6 * (f - true)[:, 0].std()
    assert 0.3 < ((means - true)[:, 0] / squared[:, 0] ** 0.5).std() < 2
    apart = rng.normal(size=true.shape)
    assert np.abs(smoothed(f + apart, errors)[0] - f - apart).max() < 0.1


@given(SEEDS, st.integers(1, 4))
def test_a_lead_is_that_of_a_plain_loop(seed, m):
    u, rivals = np.random.default_rng(seed).random((2, 7, m), np.float32)
    expected = [min(max(rival - own) for rival in rivals[1:]) for own in u]
    np.testing.assert_allclose(finalists.leads(u, rivals, np.arange(7) > 0), expected, atol=1e-6)


@pytest.mark.parametrize("m", [2, 3])
def test_finalists_come_from_whichever_is_ahead(m):
    n, lattice = 20, np.float32(even_weights(60, m))
    own = np.float32(even_weights(n, m))
    problems = Subproblems(
        Normalization(jnp.zeros(m), jnp.ones(m)), jnp.asarray(own + 0.3), 0.3, 0.15, None, None
    )
    incumbents, none = points(own, np.zeros((n, 1))), points(own, np.zeros((n, 1)), np.inf)

    @jax.jit
    def chosen(lag):
        offer = finalists.Offer(lattice + lag, jnp.ones(60, bool), lambda rows: jnp.ones((len(rows), 1)))
        return finalists.chosen(offer, incumbents, none, jnp.zeros(m), problems, False)

    (ahead, leading), (behind, lagging) = chosen(-0.3), chosen(0.5)
    assert (ahead.points.x == 1).all() and not ahead.stays.any() and (leading.share, leading.lag) == (1, 0)
    assert (behind.points.x == 0).all() and behind.stays.mean() > 0.7
    assert lagging.share == 0 and lagging.lag > 0.2


def spheres(x):
    return jnp.stack([(x**2).mean(), ((x - 1) ** 2).mean()])


@pytest.mark.optimized
def test_many_variables_with_noise_that_differs_along_the_front():
    def fun(x, key):
        f = spheres(x)
        return f + jnp.array([0.3, 0.02]) * jnp.sqrt(f[0]) * jax.random.normal(key, (2,))

    x0 = np.random.default_rng(0).normal(size=150)
    result = mcbo.minimize(fun, -np.inf, np.inf, x0=x0, noisy=True, max_evals=40_000, keep=True)
    true, best = np.asarray(jax.vmap(spheres)(result.x)), 5 / 6
    assert hypervolume(true, [1, 1]) > 0.95 * best
    assert hypervolume(result.fun, [1, 1]) == pytest.approx(hypervolume(true, [1, 1]), abs=0.03)
    assert 0.4 < ((result.fun - true) / result.fun_error).std() < 2.5
    assert np.corrcoef(result.fun_error[:, 0], true[:, 0])[0, 1] > 0.5
    assert np.ptp(result.pareto()[1], axis=0).min() > 0.6
    exact = np.asarray(jax.vmap(spheres)(result.evaluated.x))
    draws = (result.evaluated.fun - exact)[:, 0] / exact[:, 0] ** 0.5
    np.testing.assert_allclose(draws[100::2], draws[101::2], atol=1e-4)  # a pair shares its key
    assert np.abs(draws[100:-2:2] - draws[102::2]).mean() > 0.2


def test_the_values_of_pure_noise_are_not_the_lucky_ones():
    def fun(x, key):
        return jax.random.normal(jax.random.fold_in(key, (1e6 * x[0]).astype(np.int32)), (2,))

    result = mcbo.minimize(fun, [0, 0], 1, noisy=True, n_agents=30, n_steps=300, n_runs=8)
    assert np.abs(result.fun.mean(axis=(0, 1))).max() < 0.15  # the search's own means lie near -1
    np.testing.assert_allclose(result.noise.mean(axis=0), 1, rtol=0.15)


def front_of(f, errors):
    zero, f = np.zeros((), np.int32), np.float32(f)
    rows = np.arange(len(f))
    return mcbo.Result(1.0 * rows, f, f, rows >= 0, 0 * f[:, 0], *[zero] * 4, fun_error=np.float32(errors))


def test_a_point_is_dropped_only_if_its_errors_leave_no_doubt():
    f = [[0, 1], [0.1, 1.1], [1, 0], [1.1, 0.1]]
    assert front_of(f, [[0.01, 0.01]] * 2 + [[0.01, 0.04]] * 2).pareto()[0].tolist() == [0, 2, 3]


@pytest.mark.parametrize("wrap", [lambda pick: pick, jax.jit])
def test_a_decision_prefers_the_better_known_of_two_points(wrap):
    f, errors = [[0, 1], [0.2, 0.2], [0.19, 0.19], [1, 0]], np.full((4, 2), 0.01)
    errors[2] = 0.1
    assert wrap(mcbo.decide.knee)(front_of(f, errors))[0] == 1
    assert wrap(lambda result: mcbo.decide.closest(result, [0.19, 0.19]))(front_of(f, errors))[0] == 1
    assert mcbo.decide.knee(front_of(f, 0 * errors))[0] == 2


def tenth_of_b(x):
    return jnp.stack([jnp.sum(x**2, axis=-1), jnp.sum((x - 1) ** 2, axis=-1)], axis=-1) / 10


def penalized(x, key, penalty):
    values = tenth_of_b(x) + 0.02 * jax.random.normal(key, (2,))
    return jnp.where((x[0] > 0.5) & (penalty > 0), penalty, values)


@pytest.mark.optimized
@pytest.mark.parametrize("penalty", [(1e3, 1e3), (1e30, 1e30), (1e6, 0.0)])
def test_a_penalty_costs_no_more_of_the_front_than_a_failure(penalty):
    result = mcbo.minimize(penalized, [-2] * 10, 2, noisy=True, args=(np.array(penalty),), keep=True)
    assert np.isfinite(result.evaluated.x).all()
    assert mcbo.metrics.hypervolume(tenth_of_b(result.x), [1.5, 1.5]) > 2.03


@pytest.mark.optimized
def test_the_errors_are_as_large_as_the_misses_which_have_no_bias():
    runs = [
        mcbo.minimize(penalized, [-2] * 10, 2, noisy=True, args=(np.zeros(2),), keep=True, key=key)
        for key in range(3)
    ]
    scores = np.array([(run.fun - tenth_of_b(run.x)) / run.fun_error for run in runs])
    assert 0.7 < np.sqrt(np.mean(scores**2)) < 1.3 and abs(scores.mean()) < 0.3


@given(SEEDS, st.floats(0, 0.8), st.sampled_from([1e2, 1e30]))
def test_a_penalty_is_told_from_the_tail_of_ordinary_values(seed, share, penalty):
    rng = np.random.default_rng(seed)
    f, is_penalty = rng.exponential(size=(60, 2)).astype(np.float32) / 3, rng.permutation(60) < 60 * share
    f[is_penalty, 1] = penalty
    np.testing.assert_array_equal(jax.jit(beyond_a_jump)(f, np.ones(60, bool), 12.0), is_penalty)
