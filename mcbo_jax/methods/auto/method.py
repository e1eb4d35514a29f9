"""The default method."""

import dataclasses
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mcbo_jax.core.curve import direction
from mcbo_jax.core.epsilon import next_slack, relaxed
from mcbo_jax.core.normalization import Frame, first_frame, fitted, lowest
from mcbo_jax.core.types import Context, Number, Points
from mcbo_jax.core.weights import even_weights
from mcbo_jax.methods.auto import focus, hints, moves
from mcbo_jax.methods.auto.archive import Survey, admitted, noted, representatives, survey, thinned
from mcbo_jax.methods.auto.neighbourhoods import Chart, make_chart, nearest
from mcbo_jax.methods.auto.offers import achievement, best_offers, merit
from mcbo_jax.methods.auto.recipe import Recipe
from mcbo_jax.methods.base import Front, Method
from mcbo_jax.model import checks
from mcbo_jax.xla.arrays import when

_KIND, _CHOICES, _MASK, _NOISE = range(1, 5)  # streams of random numbers
_NEIGHBOURS = 20
_SPARE = 512  # small swarms get about this many more places, in the archive and among the recent points
_FIRST_REVIEW = 3


class Memory(NamedTuple):
    agents: Points  # the best point of each sub-problem; those with fixed weights come first
    chart: Chart
    frame: Frame
    archive: Points
    recent: Points  # proposals that may enter the archive at the next review
    record: Array  # recent gains and trials of each kind of move
    hints: Array  # for each group of agents, the values of variables that paid off in the last step
    trades: Array  # for each variable, how often changing it traded one objective for another
    slack: Array | None
    weights: Array | None  # the user's own, which do not adapt


@dataclasses.dataclass(frozen=True)
class AutoMCBO(Method):
    """A consensus method that needs no tuning, whatever the signs and scales of the objectives.

    Each agent drifts toward the consensus of a small batch, with noise scaled by the distance between
    other agents. Each sub-problem remembers its best point. Half of the weights roam over an archive of
    non-dominated points, from which the N returned points are picked.

    Args:
        alpha: the sharpness of the consensus, in units of the mean gap within a batch.
        lam, sigma: factors on the drift and on the noise of every move.
    """

    alpha: Number = 5.0
    lam: Number = 1.0
    sigma: Number = 1.0

    _recipe: ClassVar[Recipe] = Recipe()

    def __post_init__(self) -> None:
        checks.number("alpha", self.alpha, finite=False)
        checks.number("lam", self.lam)
        checks.number("sigma", self.sigma)

    def _ask(self, memory: Memory, context: Context) -> Array:
        """One `Move` for each agent."""
        recipe, box, source, agents = self._recipe, context.box, context.source, memory.agents
        (n, d), dtype = agents.x.shape, agents.x.dtype
        table = jnp.array(recipe.moves, dtype)
        chances = focus.chances(memory.trades, box, *recipe.focus)

        def propose(own: Array, kind: Array, choices: Array, coins: Array, draws: Array) -> Array:
            move, x = moves.Move(*table[kind].T), agents.x[own]
            local, pick, spread, depth, past, slot, *members = choices.T
            partners = [moves.partner(memory.chart.neighbours, own, local < move.local, u) for u in members]
            pull = self._consensus(memory, own, partners[2:]) - x
            earlier = memory.recent.x[partners[1] + n * (slot * (len(memory.recent.x) // n)).astype(np.int32)]
            gap = agents.x[partners[0]] - jnp.where(
                (past < move.past)[:, None], earlier, agents.x[partners[1]]
            )
            along = move.along + move.scatter * moves.logistic(spread)
            kick = move.kick * jnp.exp(-recipe.kick_range * depth**2)
            noise = (along[:, None] + move.sigma[:, None] * draws) * gap
            noise += kick[:, None] * draws * (box.sample_upper - box.sample_lower)
            hinted = hints.followed(x, memory.hints[(slot * len(memory.hints)).astype(np.int32)])
            y = jnp.where(move.merge[:, None] > 0, hinted, x)
            y += self.lam * move.lam[:, None] * pull + self.sigma * noise
            mask = moves.coordinate_mask(move.fraction, pick, coins, chances)
            return moves.confine(jnp.where(mask, y, x), box)

        return context.by_rows(
            propose,
            lax.iota(np.int32, n),
            self._kinds(memory, context),
            source.uniform(_CHOICES, (n, 8 + recipe.batch), np.float32).astype(dtype),
            source.uniform(_MASK, (n, d), np.float32),
            source.normal(_NOISE, (n, d), np.float32).astype(dtype),
        )

    def _tell(self, memory: Memory, new: Points, context: Context) -> Memory:
        """Offer each proposal to its own sub-problem and to those near its direction."""
        recipe, source, agents, chart = self._recipe, context.source, memory.agents, memory.chart
        own = lax.iota(np.int32, len(new.x))
        was, now = relaxed(agents.violation, memory.slack), relaxed(new.violation, memory.slack)
        ideal = lowest(new.f, now == 0, memory.frame.ideal)
        ideal = jnp.where(was.min() == 0, jnp.minimum(memory.frame.ideal, ideal), ideal)
        memory = memory._replace(frame=memory.frame._replace(ideal=ideal))

        u = self._units(memory, new.f)
        home = jnp.where(now == 0, context.by_rows(lambda u: nearest(chart, direction(u)), u), own)
        near = chart.neighbours[home, : recipe.offers].T
        targets = jnp.concatenate([own[None], jnp.where(now == 0, near, own)])
        values, held = (
            self._value(memory, u, targets),
            self._value(memory, self._units(memory, agents.f), own),
        )
        winners = best_offers(targets, merit(values, now), merit(held, was))

        gains = jnp.where((now == 0) & (was == 0), 1 - values[:2] / held[targets[:2]], 0)  # own, and at home
        gains = jnp.where(now < was, 1 - now / jnp.where(now < was, was, 1), gains)
        tally = moves.tally(self._kinds(memory, context), gains.max(axis=0), len(recipe.moves), recipe.power)
        kept = agents.replace(winners >= 0, new.take(winners))
        memory = memory._replace(
            agents=kept,
            recent=noted(memory.recent, source.step, new, agents.take(home)),
            record=(1 - recipe.forgetting) * memory.record + tally,
            hints=hints.best_changes(agents.x, new.x, gains[0], len(memory.hints), recipe.sparse),
            trades=recipe.lasting * memory.trades + focus.trades(agents, new).astype(memory.trades.dtype),
            slack=next_slack(memory.slack, kept.violation),
        )
        due = ((source.step + 1) % recipe.period == 0) | (source.step == _FIRST_REVIEW)
        return when(due, self._review, memory)

    def _review(self, memory: Memory) -> Memory:
        """Update the archive and the frame, and spread the roaming weights over the front."""
        fixed, size = self._fixed(memory), len(memory.archive.x)
        roaming = len(memory.agents.x) - fixed
        pool, found, frame = self._survey(memory, memory.slack)
        kept, seats = thinned(found, frame, size, max(roaming, 1))
        if memory.slack is not None:  # agents may bend the constraints for now; the archive may not
            kept = thinned(*self._survey(memory, None)[1:], size)[0]
        memory = memory._replace(archive=pool.take(kept), frame=frame)
        if not roaming:
            return memory
        seated = pool.take(seats)
        directions = [memory.chart.directions[:fixed], direction(self._units(memory, seated.f))]
        chart = make_chart(jnp.concatenate(directions), _NEIGHBOURS)
        return memory._replace(agents=memory.agents.take(slice(fixed)).join(seated), chart=chart)

    def _survey(self, memory: Memory, slack: Array | None) -> tuple[Points, Survey, Frame]:
        """All the points in memory, their front, and the frame that fits it."""
        recipe, (ideal, extent), agents = self._recipe, memory.frame, memory.agents
        pool = agents.join(memory.archive).join(memory.recent) if recipe.archive else agents
        counts = admitted(relaxed(pool.violation, slack))
        if memory.slack is not None:
            ideal = lowest(pool.f, counts, ideal)
        frame = Frame(ideal, extent)
        found = survey(pool.f, counts, frame, recipe.trade_at(len(ideal)))
        return pool, found, fitted(frame, found.f, found.on_front)

    def _start(self, sample: Points, weights: Array | None, slack: Array | None) -> Memory:
        (n, m), dtype, recipe = sample.f.shape, sample.f.dtype, self._recipe
        if weights is None:
            roaming = int(recipe.roaming * n)
            lattice = np.concatenate([even_weights(size, m) for size in (n - roaming, roaming) if size])
            # Left a constant, the chart would be sorted by the compiler, which takes minutes at large N.
            directions = jnp.asarray(lattice, dtype) + 0 * sample.f[0]
        else:
            directions = direction(1 / (weights / weights.max(axis=1, keepdims=True) + 1e-6))

        def repeated(size: int) -> Points:
            return sample.take(lax.iota(np.int32, size) % n)

        return Memory(
            agents=sample,
            chart=make_chart(direction(directions + self._offset(weights)), _NEIGHBOURS),
            frame=first_frame(sample.f, jnp.isfinite(sample.violation)),
            archive=repeated(n + min(max(3 * n, 64), _SPARE)),
            recent=repeated(n * min(max(_SPARE // n, 1), recipe.period)),
            record=jnp.zeros((2, len(recipe.moves)), dtype),
            hints=jnp.full((-(-n // recipe.group), sample.x.shape[1]), hints.NONE, dtype),
            trades=jnp.zeros((2, sample.x.shape[1]), dtype),
            slack=slack,
            weights=weights,
        )

    def _front(self, memory: Memory) -> Front:
        no = jnp.zeros((), bool)
        if memory.weights is not None:
            return Front(memory.agents, memory.weights, no)
        pool, found, frame = self._survey(memory, None)
        points = pool.take(representatives(found, frame, len(memory.agents.x)))
        return Front(points, direction(1 / (frame.units(points.f) + 1e-6)), no)

    def _rows(self, n_agents: int) -> tuple[int, int]:
        return 6 * n_agents + 2 * _SPARE, 18 * n_agents + 4 * _SPARE

    def _consensus(self, memory: Memory, own: Array, batch: list[Array]) -> Array:
        """Feasible members count by their G. If there is none, all count by their violation."""
        u, violation = self._units(memory, memory.agents.f), relaxed(memory.agents.violation, memory.slack)
        values, violations = (
            jnp.stack([self._value(memory, u[j], own) for j in batch]),
            violation[jnp.stack(batch)],
        )
        values = jnp.where(
            violations == 0, values, jnp.where(violations.min(axis=0) == 0, jnp.inf, violations)
        )
        return moves.batch_consensus([memory.agents.x[j] for j in batch], values, self.alpha)

    def _kinds(self, memory: Memory, context: Context) -> Array:
        recipe, dtype = self._recipe, memory.record.dtype
        table = moves.Move(*jnp.array(recipe.moves, dtype).T)
        shares = moves.adapted_shares(table.share, memory.record, recipe.adaptation, table.floor)
        return moves.choose(shares, context.source.uniform(_KIND, memory.agents.violation.shape, np.float32))

    def _offset(self, weights: Array | None) -> Number:
        """An offset bends the meaning of a weight, so the user's own get next to none."""
        return self._recipe.offset if weights is None else 1e-3

    def _units(self, memory: Memory, f: Array) -> Array:
        return memory.frame.units(f) + self._offset(memory.weights)

    def _fixed(self, memory: Memory) -> int:
        n = len(memory.agents.x)
        return n if memory.weights is not None else n - int(self._recipe.roaming * n)

    def _value(self, memory: Memory, u: Array, problems: Array) -> Array:
        """G of each point for the sub-problems in its column of `problems`."""
        v = [(1 / column)[problems] for column in memory.chart.directions.T]
        return achievement(list(u.T), v, self._recipe.augment_at(len(v)))
