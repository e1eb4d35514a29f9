"""The whole Pareto set as one function x(w) of the weights, learned from noisy values.

One draw says little about one point, but every draw tells something about x(w). A step evaluates mirrored
pairs x(w) + s B and x(w) - s B, with one key for both, at weights w from all over the simplex. Their
differences estimate the gradient of the sub-problems (Salimans et al., 2017), and Adam moves x(w) down it, as
in Pareto set learning (Lin et al., 2022). With the coefficients c,

    x(w) = start + c_0 + sum_k w_k c_k + 1/2 sum_k w_k^6 c_(m + k).

All weights share c_0, so what one learns serves all. The last terms let each end go its own way. Without them
an objective with little noise, such as the effort of a policy, draws the whole set toward its own end.

The points that it offers for the result lie on the average of the recent x(w), where the noise of the steps
has cancelled. A few pairs, the probes, are both evaluated there.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from mcbo_jax.methods.auto import turns
from mcbo_jax.methods.auto.finalists import Offer, Standing
from mcbo_jax.methods.auto.operators.base import (
    TINY,
    Draws,
    Needs,
    Operator,
    Parents,
    by_parent,
    logistic,
)
from mcbo_jax.methods.auto.state import Population
from mcbo_jax.methods.context import Context, Facts
from mcbo_jax.methods.normalization import beyond_a_jump
from mcbo_jax.methods.points import Points, Trials
from mcbo_jax.methods.weights import even_weights
from mcbo_jax.problem.feasibility import has_failed
from mcbo_jax.problem.shapes import Mask, Number, PerObjective, PerVariable, Positions, Scalar, Weights
from mcbo_jax.xla.arrays import product, squared_distances
from mcbo_jax.xla.platform import materialize, select
from mcbo_jax.xla.streams import AutoStream


class KnotSums(NamedTuple):
    """Fading sums of what was seen near each knot, a fixed weight. The last column counts their terms."""

    means: Float[Array, "knots _"]  # of the pairs' objectives
    probes: Float[Array, "knots _"]  # their objectives less those means, and whether they were infeasible


class LearnedSet(NamedTuple):
    start: PerVariable
    coefficients: Float[Array, "terms d"]  # in widths of the box
    average: Float[Array, "terms d"]
    moments: Float[Array, "3 terms d"]  # Adam's two, and the fading sum of the gradients
    sums: KnotSums
    squares: Float[Array, "2 _"]  # fading sums of the squared differences, of the pairs and of the probes
    stretch: Float[Array, "2"]  # the logarithms of the learned factors on the size s and on Adam's rate
    updates: Int[Array, ""]  # since its last start
    started: Int[Array, ""]  # the step of that start, or -1 while it has no place of its own
    share: Scalar  # of the steps
    their_level: PerObjective  # the mean values of the other operators' points at the last review
    least_lag: Scalar  # behind the other operators' points, since its last start
    closed_in: Int[Array, ""]  # the update at which that last shrank


class Pairs(NamedTuple):
    """The pairs of one step. Those that are not `whole` have zeros, and so teach nothing."""

    weights: Weights
    gap: Positions  # from the second point to the first, in widths of the box
    f: Float[Array, "2 n m"]
    violation: Float[Array, "2 n"]
    is_whole: Bool[Array, "n"]
    is_probe: Bool[Array, "n"]


@dataclasses.dataclass(frozen=True)
class ParetoSet(Operator[LearnedSet]):
    prior: float = 0.0  # it reserves whole steps, since none of its points gains by itself
    shares: tuple[float, float] = (0.1, 0.94)  # of the steps, if it supplies none of the front or all of it
    learning: tuple[float, float] = (30.0, 0.15)  # after first + second d^2 updates,
    later_share: float = 0.3  # it takes only so many at most
    end_power: int = 6  # so high that an end's own term reaches over about a third of the front
    reach: float = 0.3  # over m - 1: weights go so far beyond the simplex and are clipped, for the ends' sake
    first_size: float = 0.06  # s, in widths of the box
    first_rate: float = 0.012  # Adam's, likewise
    settling: tuple[float, float] = (200.0, 0.35)  # both shrink as (1 + updates / first)^-second
    adaptation: float = 0.005  # and grow by this for each standard deviation by which gradients agree
    most_agreement: float = 4.0  # in standard deviations
    stretch_limits: tuple[float, float] = (-12.0, 6.0)  # which keep them finite
    onward: float = 0.25  # of B along the way from the start, which is worth more than a random direction
    momenta: tuple[float, float] = (0.7, 0.99)  # Adam's
    memory: float = 0.95  # the part of a fading sum that outlasts a step
    most_difference: float = 4.0  # in units of the typical one, against rollouts that blow up
    jump: float = 12.0  # a value is a penalty above a gap of so many times the range of the lower ones
    averaged: float = 8.0  # the average is over about one part in so many of its updates
    offset: float = 0.1  # sub-problems look from this far behind the ideal point, in extents of the front
    probe_period: int = 16  # one pair in so many is a probe
    knots_each: int = 24  # for each objective beyond the first
    most_knots: int = 96  # which bounds the time of a step
    least_table: int = 64  # few pairs take turns among so many weights,
    stride: int = 37  # and go on by this many in a step
    most_offered: int = 1024  # points, at three for each agent
    most_infeasible: float = 0.25  # the share of the probes, above which a part of the set is not offered
    quick: float = 0.6  # it waits while the others gain so many deviations of the noise between reviews,
    longest_wait: float = 5e5  # but only for so many evaluations over d, since they crawl in many variables
    patience: int = 20  # updates. It has stalled, if in so many its lag has not shrunk
    least_progress: float = 0.1  # by this share
    least_held: float = 0.8  # and is lost, if it then holds less of the front than this
    respite: int = 2  # after a start, the steps must grow by this factor before the next

    def suits(self, facts: Facts) -> bool:
        return turns.learns_set(facts)

    def needs(self, facts: Facts) -> Needs:
        return Needs(floats=(2 + 3) * (1 + 2 * facts.n_objectives) * facts.n_variables)

    def init(self, population: Population) -> LearnedSet:
        """It will start at the user's point, or else at one that the other operators have found."""
        given = population.context.starts
        has_start = given is not None and len(given) > 0
        start = given[len(given) // 2] if given is not None and has_start else population.agents.x[0]
        first = self._fresh(population.facts, start, jnp.asarray(0 if has_start else -1, np.int32))
        return first._replace(share=0 * first.share)

    def is_due(self, state: LearnedSet, context: Context) -> Array:
        return turns.is_learning(context.step, state.share)

    def pairs(self, state: LearnedSet, context: Context, sigma: Number) -> Positions:
        """The points of a step, with a pair in rows 0 and 1, 2 and 3 and so on. An odd row has no use."""
        facts, source = context.facts, context.source
        n = facts.n_trials // 2
        weights, is_probe = self._lots(facts, context.step)
        basis = self.basis(weights)
        way = jnp.where(is_probe[:, None], product(basis, state.average), product(basis, state.coefficients))
        onward = way * lax.rsqrt((way**2).mean(axis=1, keepdims=True) + TINY)
        draw = source.quick_normal(AutoStream.PAIR_NORMAL, way.shape, facts.dtype)
        along = logistic(source.quick_uniform(AutoStream.PAIR_ONWARD, (n,), facts.dtype))
        draw += self.onward * along * onward
        size = sigma * self.first_size * self._factors(state)[0] * ~is_probe[:, None]
        steps = (way[:, None] + np.array([[1], [-1]], facts.dtype) * (size * draw)[:, None]).reshape(
            2 * n, -1
        )
        steps = jnp.concatenate([steps, way[: facts.n_trials % 2]])
        return context.box.confine(state.start + context.box.widths * steps)

    def propose(self, state: LearnedSet, population: Population, parents: Parents, draws: Draws) -> Positions:
        return self.pairs(state, population.context, population.sigma)

    def learn(
        self, state: LearnedSet, context: Context, lam: Number, trials: Trials, new: Points, own: Mask
    ) -> LearnedSet:
        pairs = self._pairs(context, trials, new, own)
        state = self._observed(state, context.facts, pairs)
        return self._descended(state, lam, self.gradient(state, context.facts, pairs))

    def offer(self, state: LearnedSet, context: Context) -> Offer:
        """Points from all over the averaged set, with estimates of their values."""
        facts = context.facts
        weights = jnp.asarray(
            even_weights(min(3 * facts.n_agents, self.most_offered), facts.n_objectives), facts.dtype
        )
        near, wide = self._nearness(facts, weights), self._nearness(facts, weights, self.knots_each / 3)
        probed = _mean(product(wide, state.sums.probes))
        f = _mean(product(near, state.sums.means)) + probed[:, :-1]
        counts = (product(near, state.sums.means[:, -1]) > 0) & (probed[:, -1] <= self.most_infeasible)

        def positions(rows: Array) -> Positions:
            way = product(self.basis(weights[rows]), state.average)
            return context.box.confine(state.start + context.box.widths * way)

        return Offer(f, counts & jnp.isfinite(f).all(axis=1), positions)

    def judged(self, state: LearnedSet, context: Context, standing: Standing) -> LearnedSet:
        """Its share of the steps follows its share of the front.

        If the other operators hold most of the front, as where doing nothing is a local optimum, it starts
        again from one of their points.
        """
        step, (least, most) = context.step, self._shares(context.facts, state.updates)
        has_closed_in = (standing.lag <= (1 - self.least_progress) * state.least_lag) | (state.updates == 0)
        closed_in = jnp.where(has_closed_in, state.updates, state.closed_in)
        has_stalled = state.updates >= closed_in + self.patience
        state = state._replace(
            share=least
            + (most - least) * jnp.where(has_stalled, standing.share**2, (2 + standing.share) / 3),
            least_lag=jnp.where(has_closed_in & (state.updates > 0), standing.lag, state.least_lag),
            closed_in=closed_in,
        )
        is_lost = has_stalled & (standing.share < self.least_held) & (step >= self.respite * state.started)
        waits = self._waits(state, context, standing)
        state = state._replace(share=state.share * ~waits, their_level=standing.level)
        is_unplaced = (state.started < 0) & ~waits
        anew = self._fresh(context.facts, standing.rival, step)
        ways = is_unplaced * (standing.ends - standing.rival) / context.box.widths
        line = anew.coefficients.at[1 : 1 + len(ways)].set(ways)
        return select(is_lost | is_unplaced, anew._replace(coefficients=line, average=line), state)

    def basis(self, weights: Weights) -> Float[Array, "n terms"]:
        return jnp.concatenate([jnp.ones_like(weights[:, :1]), weights, weights**self.end_power / 2], axis=1)

    def gradient(self, state: LearnedSet, facts: Facts, pairs: Pairs) -> Float[Array, "terms d"]:
        """Of the sub-problems |w (u + offset)|, in the Euclidean norm, summed over the pairs.

        A norm reaches into a concave front, where a weighted sum would not. Its slopes by the objectives are
        taken at their smoothed values u, since the norm of single draws would count noise as a cost. A pair
        with an infeasible point points toward the lesser violation.
        """
        known = state.sums.means[:, -1:] > 0
        at_knots = _mean(state.sums.means)
        ideal = jnp.where(known, at_knots, jnp.inf).min(axis=0)
        extent = jnp.where(known, at_knots - ideal, 0).max(axis=0) + jnp.sqrt(_mean(state.squares[0])) / 2
        f = _mean(product(self._nearness(facts, pairs.weights), state.sums.means))
        u = jnp.maximum(f - ideal, 0) / (extent + TINY) + self.offset
        slopes = pairs.weights**2 * u
        slopes = slopes / slopes.sum(axis=1, keepdims=True)
        counts = pairs.is_whole & ~pairs.is_probe
        is_feasible = counts & (pairs.violation == 0).all(axis=0)
        gains = jnp.where(is_feasible, (slopes * (pairs.f[0] - pairs.f[1]) / (extent + TINY)).sum(axis=1), 0)
        gains /= jnp.sqrt((gains**2).sum() / jnp.maximum(is_feasible.sum(), 1)) + TINY
        first, second = pairs.violation
        worse = (counts & (first > second)).astype(gains.dtype) - (counts & (first < second))
        scores = jnp.clip(gains, -self.most_difference, self.most_difference) + worse
        return product((self.basis(pairs.weights) * scores[:, None]).T, pairs.gap)

    def _fresh(self, facts: Facts, start: PerVariable, step: Array) -> LearnedSet:
        m, knots = facts.n_objectives, len(self._knots(facts))

        def zeros(*shape: int) -> Array:
            return jnp.zeros(shape, facts.dtype)

        nothing = zeros(1 + 2 * m, facts.n_variables)
        return LearnedSet(
            start=start,
            coefficients=nothing,
            average=nothing,
            moments=zeros(3, *nothing.shape),
            sums=KnotSums(zeros(knots, m + 1), zeros(knots, m + 2)),
            squares=zeros(2, m + 1),
            stretch=zeros(2),
            updates=jnp.zeros((), np.int32),
            started=step,
            share=zeros() + self.shares[1],
            their_level=zeros(m),
            least_lag=zeros() + jnp.finfo(facts.dtype).max,
            closed_in=jnp.zeros((), np.int32),
        )

    def _waits(self, state: LearnedSet, context: Context, standing: Standing) -> Array:
        """Before its first update, it lets the other operators go on while they gain more than the noise."""
        facts = context.facts
        pace = (jnp.abs(state.their_level - standing.level) / standing.extent).sum()
        is_quick = pace > self.quick * (standing.noise / standing.extent).sum()
        is_first_review = (state.their_level == 0).all()
        is_early = context.step < self.longest_wait / (facts.n_variables * facts.n_trials)
        return (state.started <= 0) & (state.updates == 0) & is_early & (is_quick | is_first_review)

    def _shares(self, facts: Facts, updates: Array) -> tuple[float, Array]:
        """Few variables are soon learned. Then the others, which can leave a local optimum, get more."""
        least, most = self.shares
        has_learned = updates > self.learning[0] + self.learning[1] * facts.n_variables**2
        return least, jnp.where(has_learned, self.later_share, most)

    def _knots(self, facts: Facts) -> np.ndarray:
        m = facts.n_objectives
        return even_weights(min(max(self.knots_each * (m - 1), 1), self.most_knots), m).astype(facts.dtype)

    def _nearness(self, facts: Facts, weights: Weights, blur: float = 1) -> Float[Array, "n knots"]:
        """A Gaussian kernel between weights and knots, about as wide as the knots lie apart."""
        knots = self._knots(facts)
        gaps = np.sort(((knots[:, None] - knots) ** 2).sum(axis=2), axis=1)[:, :2].max(axis=1)
        width = float(np.median(gaps) or 1) * blur ** (2 / max(facts.n_objectives - 1, 1))
        return jnp.exp(-2 * squared_distances(weights, jnp.asarray(knots)) / width)

    def _lots(self, facts: Facts, step: Array) -> tuple[Weights, Bool[Array, "n"]]:
        """The weights of the pairs of a step, and which pairs are probes."""
        n, m = facts.n_trials // 2, facts.n_objectives
        size, pair = max(n, self.least_table), np.arange(n, dtype=np.int32)
        reach = self.reach / max(m - 1, 1)
        table = np.maximum((1 + reach) * even_weights(size, m) - reach / m, 0)
        table = jnp.asarray(table / table.sum(axis=1, keepdims=True), facts.dtype)
        places = (np.arange(n) * size // n).astype(np.int32) + self.stride * (step % size)
        return table[places % size], (pair + step + step // self.probe_period) % self.probe_period == 0

    def _pairs(self, context: Context, trials: Trials, new: Points, own: Mask) -> Pairs:
        """Trials may come in any order. A pair counts if both of its points are here."""
        n = context.facts.n_trials // 2
        rows = by_parent(trials._replace(parent=trials.row), own, 2 * n).reshape(n, 2).T
        steps, x = trials.step[rows], new.x
        is_whole = (rows >= 0).all(axis=0) & (steps[0] == steps[1])
        weights, is_probe = self._lots(context.facts, steps[0])
        gap = (x[rows[0]] - x[rows[1]]) / context.box.widths
        # One penalty would swamp the means and the differences, so it counts as a failure.
        is_penalty = beyond_a_jump(new.f, own & ~has_failed(new.violation), self.jump)
        is_penalty |= (jnp.abs(new.f) > jnp.finfo(x.dtype).max ** 0.5 / len(x)).any(
            axis=1
        )  # or a square overflows
        values = (
            jnp.where(is_penalty[:, None], 0, new.f)[rows],
            jnp.where(is_penalty, jnp.inf, new.violation)[rows],
        )
        return materialize(Pairs(weights, gap, *values, is_whole, is_probe))

    def _observed(self, state: LearnedSet, facts: Facts, pairs: Pairs) -> LearnedSet:
        counts = pairs.is_whole & ~has_failed(pairs.violation).any(axis=0)
        kinds = jnp.stack([counts & ~pairs.is_probe, counts & pairs.is_probe]).astype(facts.dtype)
        near, middle = self._nearness(facts, pairs.weights), pairs.f.mean(axis=0)
        # The sums reach back about as far as the average does.
        memory = jnp.maximum(1 - self.averaged / (state.updates + 2 * self.averaged), 0.5).astype(facts.dtype)
        memory = jnp.minimum(memory, 1 - (1 - self.memory) / 3)
        means = memory * state.sums.means + product(near.T * kinds[0], _counted(middle))
        misses = jnp.where(counts[:, None], middle - _mean(product(near, means)), 0)
        misses = jnp.column_stack([misses, (pairs.violation > 0).mean(axis=0, dtype=facts.dtype)])
        probes = memory * state.sums.probes + product(
            near.T * (pairs.is_whole & pairs.is_probe), _counted(misses)
        )
        squares = self.memory * state.squares + product(kinds, _counted((pairs.f[0] - pairs.f[1]) ** 2))
        return state._replace(sums=KnotSums(means, probes), squares=squares)

    def _factors(self, state: LearnedSet) -> Float[Array, "2"]:
        """On the first size and the first rate."""
        age, power = self.settling
        return jnp.exp(state.stretch) * (1 + state.updates.astype(state.stretch.dtype) / age) ** -power

    def _descended(self, state: LearnedSet, lam: Number, gradient: Array) -> LearnedSet:
        """One step of Adam, whose rate rises while the gradients agree and falls while it overshoots.

        The size follows the rate, but shrinks only as far as the pairs still differ by more than noise.
        """
        import optax

        gradient *= lax.rsqrt((gradient[0] ** 2).mean() + TINY)
        first, second, path = state.moments
        along = gradient * path
        agreement = along.sum() * lax.rsqrt((along**2).sum() + TINY)
        change = self.adaptation * jnp.clip(agreement, -self.most_agreement, self.most_agreement)
        variation, noise = _mean(state.squares)
        signal = jnp.clip(1 - noise / (variation + TINY), 0, 1).min()
        change = jnp.stack([jnp.maximum(change, signal * change), change])
        adam = optax.ScaleByAdamState(state.updates, first, second)
        direction, adam = optax.scale_by_adam(*self.momenta).update(gradient, adam)
        coefficients = state.coefficients - lam * self.first_rate * self._factors(state)[1] * direction
        recency = jnp.minimum(self.averaged / adam.count.astype(gradient.dtype), 1)
        return state._replace(
            coefficients=coefficients,
            average=state.average + recency * (coefficients - state.average),
            moments=jnp.stack([adam.mu, adam.nu, self.memory * path + gradient]),
            stretch=jnp.clip(state.stretch + change, *self.stretch_limits),
            updates=adam.count,
        )


def _counted(terms: Float[Array, "n _"]) -> Array:
    """With a last column of ones, so that a sum holds its count."""
    return jnp.concatenate([terms, jnp.ones_like(terms[:, :1])], axis=1)


def _mean(sums: Array) -> Array:
    return sums[..., :-1] / (sums[..., -1:] + TINY)
