"""What AutoMCBO learns from a step, against plain loops."""

import jax
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from mcbo_jax.core.types import Box, Points
from mcbo_jax.methods.auto import focus, hints, moves

SEEDS = st.integers(0, 9999)


def sparse_step(rng, n=30, d=5):
    old = rng.random((n, d), np.float32)
    return old, np.where(rng.random((n, d)) < 0.3, rng.random((n, d), np.float32), old)


@given(SEEDS, st.sampled_from([1, 4]))
def test_a_hint_is_the_value_that_gained_most_per_variable(seed, groups):
    rng = np.random.default_rng(seed)
    (old, new), gains = sparse_step(rng), rng.normal(size=30).astype(np.float32)
    expected, best = np.full((groups, 5), hints.NONE, np.float32), np.zeros((groups, 5))
    for place in range({1: 30, 4: 32}[groups]):
        i, group = min(place, 29), place % groups
        gain = gains[i]
        changed = np.flatnonzero(old[i] != new[i])
        for j in changed if len(changed) <= 2 else []:
            if gain / len(changed) > best[group, j]:
                best[group, j], expected[group, j] = gain / len(changed), new[i, j]
    found = jax.jit(hints.best_changes, static_argnums=3)(old, new, gains, groups, 2)
    np.testing.assert_array_equal(found, expected)
    np.testing.assert_array_equal(hints.followed(old[0], found[0]), np.where(best[0], expected[0], old[0]))


@given(SEEDS)
def test_trades_count_lone_changes_that_did_not_fail(seed):
    rng = np.random.default_rng(seed)
    old, new = (
        Points(x, rng.integers(3, size=(30, 3)).astype(np.float32), rng.choice([0, 0, 1, np.inf], 30))
        for x in sparse_step(rng)
    )
    expected = np.zeros((2, 5), int)
    for i in range(30):
        changed = np.flatnonzero(old.x[i] != new.x[i])
        if len(changed) == 1 and max(old.violation[i], new.violation[i]) < np.inf:
            expected[:, changed[0]] += [{-1, 1} <= set(np.sign(new.f[i] - old.f[i])), 1]
    np.testing.assert_array_equal(jax.jit(focus.trades)(old, new), expected)


def test_a_variable_that_trades_is_picked_more_and_a_fixed_one_never():
    lower, upper = np.zeros(21), np.where(np.arange(21) == 3, 0.0, 1.0)
    record = np.array([np.where(np.arange(21) == 7, 9, 0), np.full(21, 9)], np.float32)
    chances = focus.chances(record, Box(lower, upper, lower, upper), 0.45, 0.2)
    picks = (np.arange(2300) + 0.5) / 2300
    mask = moves.coordinate_mask(np.zeros(2300), picks, np.ones((2300, 21)), chances)
    assert (mask.sum(axis=1) == 1).all()
    assert mask.sum(axis=0).tolist() == [{3: 0, 7: 400}.get(j, 100) for j in range(21)]


@given(SEEDS)
def test_shares_follow_the_mean_gain_of_each_move(seed):
    rng = np.random.default_rng(seed)
    kinds, gains, prior = rng.integers(4, size=40), rng.normal(size=40), rng.uniform(1, 2, 5)
    rates = np.array(
        [np.sqrt(gains[(kinds == k) & (gains > 0)]).sum() / (1 + (kinds == k).sum()) for k in range(5)]
    )
    shares = moves.adapted_shares(prior, moves.tally(kinds, np.float32(gains), 5, 0.5), 2, 0.1)
    np.testing.assert_allclose(shares, prior * (0.1 + (rates / rates.max()) ** 2), rtol=1e-5)
