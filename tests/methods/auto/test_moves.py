"""The parts of AutoMCBO, against plain loops, closed forms and SciPy."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from hypothesis import given, settings
from hypothesis import strategies as st
from mcbo_jax.methods.auto.design import design_for
from mcbo_jax.methods.auto.recipe import Recipe, Share

from mcbo_jax.core.normalization import Normalization
from mcbo_jax.core.types import Box, Discrete, Points
from mcbo_jax.methods.auto import (
    averaging,
    constraints,
    discrete,
    merging,
    models,
    moves,
    regression,
    shares,
    strides,
    trading,
)
from mcbo_jax.methods.context import Facts

SEEDS = st.integers(0, 9999)


def sparse_step(rng, n=30, d=5):
    old = rng.random((n, d), np.float32)
    return old, np.where(rng.random((n, d)) < 0.3, rng.random((n, d), np.float32), old)


@given(SEEDS, st.sampled_from([1, 4]))
def test_a_donor_is_the_value_that_gained_most_per_variable(seed, groups):
    rng = np.random.default_rng(seed)
    (old, new), gains = sparse_step(rng), rng.normal(size=30).astype(np.float32)
    expected, best = np.full((groups, 5), merging.NONE, np.float32), np.zeros((groups, 5))
    for place in range({1: 30, 4: 32}[groups]):
        i, group = min(place, 29), place % groups
        gain = gains[i]
        changed = np.flatnonzero(old[i] != new[i])
        for j in changed if len(changed) <= 2 else []:
            if gain / len(changed) > best[group, j]:
                best[group, j], expected[group, j] = gain / len(changed), new[i, j]
    found = jax.jit(merging.best_changes, static_argnums=3)(old, new, gains, groups, 2)
    np.testing.assert_array_equal(found, expected)
    np.testing.assert_array_equal(merging.merged(old[0], found[0]), np.where(best[0], expected[0], old[0]))


@given(SEEDS)
def test_trades_count_mutations_that_did_not_fail(seed):
    rng = np.random.default_rng(seed)
    old, new = (
        Points(x, rng.integers(3, size=(30, 3)).astype(np.float32), rng.choice([0, 0, 1, np.inf], 30))
        for x in sparse_step(rng)
    )
    expected, mutated = np.full((2, 5), 0.5), (old.x != new.x).sum(axis=1) == 1
    for i in np.flatnonzero(mutated):
        if max(old.violation[i], new.violation[i]) < np.inf:
            expected[:, (old.x[i] != new.x[i]).argmax()] += [{-1, 1} <= set(np.sign(new.f[i] - old.f[i])), 1]
    np.testing.assert_array_equal(
        jax.jit(trading.counted)(trading.Trades(*np.ones((2, 5))), old, new, mutated, 0.5), expected
    )


def scene(x, lower, upper, seed=0, **fields):
    rng, (n, d) = np.random.default_rng(seed), x.shape
    dice = moves.Dice(*rng.uniform(1e-6, 1, (len(moves.Dice._fields), n)).astype(np.float32))
    given = {
        "recipe": Recipe(),
        "box": Box(lower, upper, lower, upper),
        "lam": 1,
        "sigma": 1,
        "dice": dice,
        "x": x,
        "stride": np.zeros(n, np.float32),
    }
    given |= {"coins": rng.random((n, d), np.float32), "draws": rng.standard_normal((n, d), np.float32)}
    return moves.Scene(**dict.fromkeys(moves.Scene._fields) | given | fields)


def test_a_variable_that_trades_is_mutated_more_and_a_fixed_one_never():
    lower, upper = np.zeros(21), np.where(np.arange(21) == 3, 0.0, 1.0)
    trades = trading.Trades(np.where(np.arange(21) == 7, 9.0, 0), np.full(21, 9.0))
    setting = scene(
        np.zeros((2300, 21), np.float32),
        lower,
        upper,
        chances=trading.chances(trades, lower < upper, 0.45, 0.2),
    )
    changed = (
        jax.jit(moves.mutation)(
            setting._replace(dice=setting.dice._replace(place=(np.arange(2300) + 0.5) / 2300))
        )
        != 0
    )
    assert (changed.sum(axis=1) == 1).all()
    assert changed.sum(axis=0).tolist() == [{3: 0, 7: 400}.get(j, 100) for j in range(21)]


@given(SEEDS)
def test_shares_follow_the_mean_gain_of_each_move(seed):
    rng, recipe = np.random.default_rng(seed), Recipe(power=0.5, adaptation=2)
    kinds, gains, prior = rng.integers(4, size=40), rng.uniform(-1, 1, 40), rng.uniform(1, 2, 5)
    rates = np.array(
        [np.sqrt(gains[(kinds == k) & (gains > 0)]).sum() / (1 + (kinds == k).sum()) for k in range(5)]
    )
    credit = shares.credited(recipe, shares.Credit(np.zeros(5), np.zeros(5)), kinds, np.float32(gains))
    found = shares.shares(recipe, Share(prior, 0.1), credit, np.zeros(5))
    np.testing.assert_allclose(found, prior * (0.1 + (rates / rates.max()) ** 2), rtol=1e-4)
    counts = np.bincount(shares.choose(found, (np.arange(1000) + 0.5) / 1000), minlength=5)
    np.testing.assert_allclose(counts, 1000 * found / found.sum(), atol=1.01)


def test_a_move_that_skips_steps_makes_a_whole_batch_and_keeps_its_share():
    draws = np.tile((np.arange(1000)[:, None] + 0.5) / 1000, 3)
    given, batches = np.array([1.0, 6.0, 3.0]), np.array([0.4, 0.4, 0])
    turns, found = jax.vmap(shares.gathered, (None, None, 0))(given, batches, draws)
    np.testing.assert_allclose(turns.mean(axis=0), [0.25, 1, 1])
    np.testing.assert_allclose(found.mean(axis=0), given, rtol=1e-5)
    np.testing.assert_allclose(found[:, 0], np.where(turns[:, 0], 4, 0), rtol=1e-5)


@given(SEEDS)
def test_each_octave_keeps_a_length_that_paid_off(seed):
    rng = np.random.default_rng(seed)
    lengths, gains = np.float32(2 ** rng.uniform(-14, 1, 20)), np.float32(rng.uniform(-1, 1, 20))
    old = strides.Strides(np.float32(0.51 * 0.5 ** np.arange(12) * (rng.random(12) < 0.5)), np.ones(12, "f4"))
    longest, earned = np.zeros(12), np.full(12, 0.5)
    for length, gain in zip(lengths, gains):
        if gain > 0 and 0 <= (octave := int(np.floor(-np.log2(length)))) < 12:
            longest[octave] = max(longest[octave], length)
            earned[octave] += gain**0.5
    new = jax.jit(strides.remembered)(old, lengths, gains, 0.5)
    np.testing.assert_allclose(new, [np.where(longest, longest, old.lengths), earned], rtol=1e-5)
    recalled = jax.jit(strides.recalled)(new, 0.2, (np.arange(999) + 0.5) / 999)
    assert set(recalled.tolist()) == set(new.lengths.tolist()) - {0}


def test_a_share_of_the_mutations_takes_the_recalled_length_either_way():
    given = {"chances": np.ones(3), "stride": np.full(4000, 0.125), "recipe": Recipe(stride_jitter=0)}
    steps = jax.jit(moves.mutation)(
        scene(np.zeros((4000, 3)), np.full(3, -4.0), np.full(3, 4.0), **given)
    ).sum(axis=1)
    np.testing.assert_allclose(
        [(steps == 1).mean(), (steps == -1).mean()], Recipe().stride_share / 2, rtol=0.15
    )


KINDS = Discrete(integers=(0, 1, 2), choices=(3, 4), permutations=((5, 7),))
LOWER, UPPER = np.zeros(12), np.array([1, 1, 1, 3, 3, *[6] * 7], float)


@functools.cache
def compiled(name):
    return jax.jit(lambda setting: discrete.MOVES[name](setting, KINDS))


def moved(name, seed):
    rng = np.random.default_rng(seed)
    x, a = (
        np.float32([[*rng.integers(UPPER[:5] + 1), *rng.permutation(7)] for _ in range(50)]) for _ in range(2)
    )
    return x, a, np.asarray(compiled(name)(scene(x, LOWER, UPPER, seed, a=a)))


def edges(order):
    return {frozenset(pair) for pair in zip(order, np.roll(order, 1))}


@pytest.mark.parametrize("name", discrete.MOVES)
@settings(max_examples=8)
@given(SEEDS)
def test_each_discrete_move_does_what_it_says(name, seed):
    x, a, y = moved(name, seed)
    assert ((y >= LOWER) & (y <= UPPER) & (y == y.round())).all()
    assert (np.sort(y[:, 5:]) == np.arange(7)).all()
    assert (x != y).any(axis=1).mean() > 0.3
    untouched = slice(5, None) if name in ("crossover", "flip", "swap") else slice(5)
    np.testing.assert_array_equal(y[:, untouched], x[:, untouched])
    if name == "crossover":
        assert ((y == x) | (y == a)).all()
    if name == "swap":
        np.testing.assert_array_equal(y[:, :3].sum(axis=1), x[:, :3].sum(axis=1))
        np.testing.assert_array_equal(np.sort(y[:, 3:5]), np.sort(x[:, 3:5]))
    for old, other, new in zip(x[:, 5:], a[:, 5:], y[:, 5:]):
        assert len(edges(new) - edges(old)) <= (4 if name == "insertion" else 2)
        if name == "adjacency" and edges(other) != edges(old):
            assert (edges(new) - edges(old)) & edges(other)


def test_a_choice_takes_any_other_option_alike():
    x = np.tile(np.float32([0, 0, 0, 1, 1, *range(7)]), (6000, 1))
    counts = np.bincount(np.int32(compiled("flip")(scene(x, LOWER, UPPER))[:, 3]))[[0, 2, 3]]
    assert counts.min() > 0.85 * counts.max()


@given(SEEDS)
@settings(max_examples=10)
def test_the_projection_is_the_one_that_scipy_finds(seed):
    rng = np.random.default_rng(seed)
    slopes, levels, reach = rng.normal(size=(3, 8)), rng.uniform(-0.3, 0.5, 3), np.full(8, 0.4)
    found = jax.jit(lambda *a: constraints.projection(*a, np.array([False, False, True]), -reach, reach))(
        slopes, levels
    )
    rules = scipy.optimize.LinearConstraint(slopes, [-np.inf, -np.inf, -levels[2]], -levels)
    exact = scipy.optimize.minimize(
        lambda s: s @ s, np.zeros(8), constraints=rules, bounds=[(-0.4, 0.4)] * 8
    ).x
    np.testing.assert_allclose(found, exact, atol=0.02)
    assert (slopes @ found + levels).max() < 1e-3


@pytest.mark.parametrize("d", [4, 30])
def test_a_model_of_a_quadratic_proposes_its_minimum_from_every_start(x64, d):
    rng = np.random.default_rng(0)
    matrix = (rng.normal(size=(d, d)) if d == 4 else np.eye(d)) * np.geomspace(
        1, 30, d
    )  # large models have no cross terms
    best, x = rng.uniform(-0.1, 0.1, d), rng.uniform(-1, 1, (400, d))
    f = (((x - best) @ matrix) ** 2).sum(axis=1, keepdims=True)
    f[::50] = 1e30  # a penalty
    design = design_for(Facts(20, d, np.dtype(float), 1, host=True), None, 0.5, 10)
    samples = regression.with_samples(regression.no_samples(design.n_samples, x, f, x[:, :0]), x, f, x[:, :0])
    box, unit = Box(*np.outer([-1, 1, -1, 1], np.ones(d))), Normalization(np.zeros(1), np.ones(1))
    y = jax.jit(functools.partial(models.propose, design, Recipe()))(
        box, samples, unit, x[None, 1:9], np.full((8, 3), 0.9)
    )
    np.testing.assert_allclose(y, np.tile(best, (8, 1)), atol=0.01)


def test_a_mean_leaves_out_the_lucky_draw_and_the_failures():
    def drawn(value, violation=0.0):
        return Points(jnp.zeros((1, 1)), jnp.full((1, 1), value), jnp.full(1, violation))

    point, draws = drawn(-9.0), jnp.zeros(1)
    for new in (drawn(1.0), drawn(0.0, np.inf), drawn(2.0), drawn(6.0)):
        point, draws = averaging.averaged(point, draws, new)
    assert (point.f.item(), point.violation.item(), draws.item()) == (3, 0, 3)
