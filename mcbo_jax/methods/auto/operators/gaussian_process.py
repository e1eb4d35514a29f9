"""For expensive objectives: Gaussian processes choose each point, by its expected gain in hypervolume.

Along a direction w from a reference point r, a point y reaches s = min_k (r_k - y_k) / w_k, which is a
Chebyshev sub-problem. The hypervolume of a front is the mean over directions of its best s^m (Zhang and
Golovin, 2020). So the expected gain is a mean over sub-problems and over draws from the posterior. It is
multiplied by the chance that the constraints hold and that the call does not fail. A short evolutionary
search on the models finds its maximum. Points that are being evaluated are believed to have the values that
the models predict.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import log_ndtr

from mcbo_jax.core import kriging
from mcbo_jax.core.dominance import non_dominated
from mcbo_jax.core.feasibility import has_failed
from mcbo_jax.core.kriging import Hyperparameters, Posterior
from mcbo_jax.core.normalization import lowest, reach, typical
from mcbo_jax.core.types import Mask, Number, Objectives, Points, Positions, Trials, snapped
from mcbo_jax.core.weights import even_weights
from mcbo_jax.methods.auto.history import History
from mcbo_jax.methods.auto.operators.base import Draws, Operator, Outcome, Parents, below, choose
from mcbo_jax.methods.auto.state import Population
from mcbo_jax.methods.context import Facts
from mcbo_jax.xla.arrays import fold, product, row_sums
from mcbo_jax.xla.platform import stored, when
from mcbo_jax.xla.streams import AutoStream

_MOST_VARIABLES, _MOST_OBJECTIVES, _MOST_CONSTRAINTS = 64, 8, 32
_MOST_FITTED = 128  # the points that set the hyperparameters
_CANDIDATES, _ELITE, _ROUNDS, _DRAWS = 192, 12, 6, 6
# Hopeful draws, in standard deviations, with their weights. Without them, a model that is too sure of itself
# would never look far from its data.
_TAILS = {-1.75: 0.02, -4.2: 0.002}
_DOUBT = 0.7  # the spread of the other draws. Below 1, since a short run cannot follow up what it explores


class _Data(NamedTuple):
    x: Positions
    y: Array  # rows for the objectives, the constraints, and +-1 for failure. Infinite if unknown
    pivots: Array
    feasible: Mask


@dataclasses.dataclass(frozen=True)
class GaussianProcess(Operator[Hyperparameters]):
    prior: float = 0.0
    margin: float = 0.25  # the reference point lies this many extents beyond the front,
    early_margin: float = 15.0  # and this many over the number of points more: a young front is too short
    caution: float = 3.0  # the power of the chance to be feasible

    def suits(self, problem: Facts) -> bool:
        sizes = problem.n_variables, problem.n_objectives, problem.n_constraints
        fits = np.less_equal(sizes, (_MOST_VARIABLES, _MOST_OBJECTIVES, _MOST_CONSTRAINTS)).all()
        return bool(problem.surrogate and fits and not problem.discrete.permutations)

    def history_size(self, problem: Facts) -> int:
        return 1536

    def init(self, population: Population) -> Hyperparameters:
        facts = population.facts
        one, n = (
            kriging.first_hyperparameters(facts.n_variables, facts.dtype),
            facts.n_objectives + facts.n_constraints + 1,
        )
        return _refit(
            jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (n, *leaf.shape)), one), population, 20
        )

    def update(
        self, state: Hyperparameters, population: Population, trials: Trials, outcome: Outcome
    ) -> Hyperparameters:
        return _refit(state, population, min(2 + population.facts.n_trials, 12))

    def claims(self, state: Hyperparameters, population: Population) -> Mask:
        outlook = population.context.outlook
        return lax.iota(np.int32, population.facts.n_trials) == (-1 if outlook is None else outlook.row)

    def propose(
        self, state: Hyperparameters, population: Population, parents: Parents, draws: Draws
    ) -> Positions:
        facts, outlook, m = population.facts, population.context.outlook, population.facts.n_objectives
        if outlook is None:
            return parents.x
        data = _data(population, facts.surrogate)
        waiting = jnp.isfinite(outlook.pending).all(axis=1)
        pending = jnp.where(waiting[:, None], outlook.pending, data.x[0])
        models = _posteriors(state, population, data, pending, waiting)
        may_fail = (data.y[-1] == 1).any()

        def predicted(x: Positions) -> tuple[Array, Array, Array]:
            """The objectives' means and deviations, and the logarithm of the chance to be feasible."""
            features = _features(population, x)[0]
            mean, deviation = lax.map(
                lambda model: model.predict(features), jax.tree.map(lambda a: a[:-1], models)
            )
            scores = mean[m:] / deviation[m:]
            is_equality = (np.arange(len(scores)) >= facts.n_inequalities)[:, None]
            chance = jnp.where(is_equality, -(scores**2) / 2 - jnp.log(deviation[m:]), log_ndtr(-scores)).sum(
                axis=0
            )

            def with_failures(chance: Array) -> Array:
                return chance + 2 * log_ndtr(
                    -jnp.divide(*jax.tree.map(lambda a: a[-1], models).predict(features))
                )

            return mean[:m], deviation[:m], when(may_fail, with_failures, chance)

        unwarped = jax.tree_util.Partial(jax.vmap(Posterior.unwarped), jax.tree.map(lambda a: a[:m], models))
        believed, _, chance = predicted(pending)
        known = unwarped(predicted(data.x)[0]) if facts.noisy else data.y[:m]
        f = jnp.concatenate([known, unwarped(believed)], axis=1).T
        counts = jnp.concatenate([data.feasible, waiting & (chance > -0.7)])
        margin = self.margin + self.early_margin / jnp.isfinite(data.y[-1]).sum(dtype=f.dtype).clip(15)
        gain, on_front = hypervolume_gain(f, counts, population, margin)
        normal = population.context.source.quick_normal(
            AutoStream.SURROGATE_POSTERIOR, (m, _DRAWS // 2, 1), facts.dtype
        )
        normal *= _DOUBT / jnp.sqrt((normal**2).mean(axis=1, keepdims=True))
        tails = jnp.broadcast_to(jnp.asarray(list(_TAILS), facts.dtype)[:, None], (m, len(_TAILS), 1))
        normal = jnp.concatenate([normal, -normal, tails], axis=1)
        odds = np.array([1 / _DRAWS] * _DRAWS + list(_TAILS.values()), np.float32)
        seen = _features(population, jnp.concatenate([data.x, pending]))[0]

        def score(x: Positions) -> Array:
            mean, deviation, chance = predicted(x)
            value = self.caution * chance + jnp.where(
                counts.any(), gain(unwarped(mean[:, None] + deviation[:, None] * normal), odds), 0
            )
            features = _features(population, x)[0]
            value -= 1e4 * (_squared(features, seen).min(axis=1) < (0 if facts.noisy else 1e-7))
            if outlook.probes is not None and outlook.is_allowed is not None:
                nearest = _squared(features, _features(population, outlook.probes)[0]).argmin(axis=1)
                value -= 1e3 * ~outlook.is_allowed[nearest]
            return jnp.where(jnp.isnan(value), -jnp.inf, value)

        starts = jnp.where(counts.any(), on_front[: len(data.x)], jnp.isfinite(data.y[-1]))
        best, value = _maximize(score, population, data.x, starts)
        return jnp.broadcast_to(jnp.where(value > -jnp.inf, best, jnp.nan), parents.x.shape)

    def estimates(self, state: Hyperparameters, population: Population, points: Points) -> Points:
        if not population.facts.noisy:
            return points
        data, features = _data(population, population.facts.surrogate), _features(population, points.x)[0]
        models = _posteriors(state, population, data, data.x[:0], data.feasible[:0])
        f = jax.vmap(lambda model: model.unwarped(model.predict(features)[0]))(models)[: points.f.shape[1]].T
        return points._replace(
            f=jnp.where(jnp.isfinite(f) & ~has_failed(points.violation)[:, None], f, points.f)
        )


def hypervolume_gain(
    f: Objectives, counts: Mask, population: Population, margin: Number
) -> tuple[Callable[[Array, np.ndarray], Array], Mask]:
    """The log of the mean gain, as a function of draws (m, draws, points) and their odds; and f's front."""
    m = f.shape[1]
    ideal = lowest(f, counts, jnp.zeros_like(f[0]))
    spread = typical(f, counts, ideal, 0.5)
    spread = jnp.where(spread > 0, spread, jnp.abs(ideal) + 1e-9)
    u = jnp.log1p(jnp.where(counts[:, None], (f - ideal) / spread, 0))
    on_front = non_dominated(u + 1e-3 * row_sums(u), counts)
    extent = jnp.maximum(
        reach(f, on_front, ideal, 1e4 * spread), spread / on_front.sum(dtype=f.dtype).clip(1)
    )
    reference = ideal + (1 + margin) * extent
    n = 128 if m <= 2 else 384
    jitter = population.context.source.quick_uniform(AutoStream.SURROGATE_DIRECTIONS, (n, m), np.float32)
    w = even_weights(n, m).astype(np.float32) + jitter * n ** (-1 / max(m - 1, 1))
    length = jnp.linalg.norm(w, axis=1, keepdims=True)
    inverse, mass = (length / w).T, length[:, 0] ** -m  # a cell of the simplex covers this much of the sphere

    def reached(y: Array) -> Array:
        room = (jnp.moveaxis(reference - jnp.moveaxis(y, 0, -1), -1, 0).T / extent).T.astype(np.float32)
        return fold(
            jnp.minimum, lambda own, v: own[..., None] * v, jnp.clip(stored(room), -1e6, 1e3), inverse
        )

    best = jnp.where(counts[:, None], reached(f.T), 0).max(axis=0, initial=0)

    def gain(y: Array, odds: np.ndarray) -> Array:
        s = reached(y)
        mean = product((odds[:, None, None] * (jnp.maximum(s, best) ** m - best**m)).sum(axis=0), mass) / n
        # Where no draw gains, the search is led by how near the first draw comes.
        return jnp.where(
            mean > 1e-12, jnp.log(mean), -30 + jnp.arcsinh(10 * (s[0] - best).max(axis=1))
        ).astype(f.dtype)

    return gain, on_front


def _maximize(
    score: Callable[[Positions], Array], population: Population, known: Positions, starts: Mask
) -> tuple[Positions, Array]:
    """Maximize the score by a few generations of search, the first of which is spread around the `starts`."""
    facts, box, context = population.facts, population.box, population.context
    n, d, low, widths = _CANDIDATES, facts.n_variables, box.sample_lower, box.widths
    assert context.outlook is not None
    key = context.source.words(AutoStream.SURROGATE_SEARCH) + context.outlook.row.astype(np.uint32)

    def generation(number: Array, elite: tuple[Positions, Array]) -> tuple[Positions, Array]:
        source = context.source._replace(key=key, step=number.astype(np.int32))
        first, second, size, mix, way = source.quick_uniform(1, (5, n), facts.dtype)
        coins, anywhere = source.quick_uniform(2, (2, n, d), facts.dtype)
        a, b = (
            jnp.where(
                number < 2, known[choose(starts.astype(facts.dtype), pick)], elite[0][below(_ELITE, pick**2)]
            )
            for pick in (first, second)
        )
        changed = coins < jnp.maximum(mix[:, None], coins.min(axis=1, keepdims=True) + 1e-6)
        step = (
            source.quick_normal(3, (n, d), facts.dtype)
            * jnp.exp(-0.5 - (2 + number / 2) * size)[:, None]
            * widths
        )
        anywhere = low + widths * jnp.clip(1.2 * anywhere - 0.1, 0, 1)
        mutated = jnp.where(facts.is_ordered, a + changed * step, jnp.where(coins < 0.2, anywhere, a))
        crossed = jnp.where(
            facts.is_ordered & (way < 0.15)[:, None],
            a + (2 * size - 0.5)[:, None] * (b - a),
            jnp.where(changed, b, a),
        )
        x = jnp.where((way < 0.25)[:, None], crossed, mutated)
        x = snapped(box.confine(jnp.where((number == 0) & (way > 0.4)[:, None], anywhere, x)), facts.discrete)
        x, values = jnp.concatenate([elite[0], x]), jnp.concatenate([elite[1], score(x)])
        rows = lax.top_k(values.astype(np.float32), _ELITE)[1]
        return x[rows], values[rows]

    x, values = lax.fori_loop(
        0, _ROUNDS, generation, (known[:_ELITE], jnp.full(_ELITE, -jnp.inf, facts.dtype))
    )
    return x[0], values[0]


def _data(population: Population, size: int) -> _Data:
    """The data for a fit: `size` rows of the history, favouring the latest and those near the front."""
    past: History | None = population.history
    assert past is not None
    n, problems = len(past.x), population.subproblems
    u, best = problems.units(jnp.where(jnp.isfinite(past.f), past.f, 0)), problems.leaders(population.agents)
    lag = jnp.where(
        best.violation[:, None] == 0, fold(jnp.minimum, lambda a, b: a - b[:, None], u.T, best.u.T), 0
    ).max(axis=0)
    age = (past.written - 1 - lax.iota(np.int32, n)) % n
    chance = population.context.source.quick_uniform(AutoStream.SURROGATE_DATA, (n,), u.dtype)
    rank = jnp.where(age < size // 4, 0, (jnp.clip(lag + past.violation, 0, 1) + 0.02) * chance)
    rows = lax.top_k(jnp.where(past.violation < 0, -2, -rank).astype(np.float32), size)[1]
    violation = past.violation[rows]
    failure = jnp.where(violation < 0, jnp.inf, jnp.where(has_failed(violation), 1, -1)).astype(u.dtype)
    y = jnp.concatenate([past.f[rows].T, past.constraints[rows].T, failure[None]])
    pivots = jnp.where((np.arange(len(y)) < u.shape[1]) & jnp.isfinite(y).any(axis=1), y.min(axis=1), 0)
    return _Data(past.x[rows], y, pivots, violation == 0)


def _features(population: Population, x: Positions) -> tuple[Array, np.ndarray]:
    """Coordinates in which distances are measured, and the variable that each belongs to.

    A choice is a corner of a simplex, up to eight options. A variable that is not in use is at its middle.
    """
    kinds, box, d = population.facts.discrete, population.box, x.shape[1]
    if kinds.log_integers:
        x = jnp.where(np.isin(np.arange(d), kinds.log_integers), jnp.log(jnp.round(jnp.exp(x))), x)
    z, whole = (x - box.sample_lower) / box.widths - 0.5, jnp.round(x)
    for entry, owner, option in kinds.conditions:
        unused = whole[:, owner] != option
        z, whole = (
            z.at[:, entry].multiply(~unused),
            whole.at[:, entry].set(jnp.where(unused, -1, whole[:, entry])),
        )
    choices, plain = np.array(kinds.choices, int), np.flatnonzero(population.facts.is_ordered)
    codes = np.concatenate([np.eye(8) / 2**0.5, np.random.default_rng(0).normal(size=(56, 8)) / 4]).astype(
        x.dtype
    )
    corners = jnp.asarray(codes)[whole[:, choices].astype(np.int32) % len(codes)].reshape(
        len(x), 8 * len(choices)
    )
    return jnp.concatenate([z[:, plain], corners], axis=1), np.concatenate([plain, np.repeat(choices, 8)])


def _squared(a: Array, b: Array) -> Array:
    return (a**2).sum(axis=1)[:, None] + (b**2).sum(axis=1) - 2 * product(a, b.T)


def _refit(state: Hyperparameters, population: Population, steps: int) -> Hyperparameters:
    data = _data(population, _MOST_FITTED)
    features, owners = _features(population, data.x)

    def one(output: tuple[Hyperparameters, Array, Array]) -> Hyperparameters:
        old, y, pivot = output
        varies = jnp.where(jnp.isfinite(y), y, -jnp.inf).max() > y.min()
        return when(
            varies,
            lambda old: kriging.fitted(old, features, owners, y, pivot, population.facts.noisy, steps),
            old,
        )

    return lax.map(one, (state, data.y, data.pivots))


def _posteriors(
    state: Hyperparameters, population: Population, data: _Data, pending: Positions, waiting: Mask
) -> Posterior:
    features, owners = _features(population, jnp.concatenate([data.x, pending]))
    y = jnp.pad(data.y, ((0, 0), (0, len(pending))), constant_values=jnp.inf)
    believed = jnp.pad(waiting, (len(data.x), 0))
    return lax.map(
        lambda each: kriging.posterior(each[0], features, owners, each[1], each[2], believed),
        (state, y, data.pivots),
    )
