"""The default method."""

import dataclasses
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mcbo_jax.core import moves
from mcbo_jax.core.acceptance import merit
from mcbo_jax.core.archive import Survey, admitted, representatives, survey, thinned
from mcbo_jax.core.arrays import when
from mcbo_jax.core.curve import direction
from mcbo_jax.core.frame import Frame, first_frame, lowest, mean_offset, next_extent, reach
from mcbo_jax.core.neighbours import Chart, make_chart, nearest
from mcbo_jax.core.offers import achievement, best_offers
from mcbo_jax.core.slack import next_slack, relaxed
from mcbo_jax.core.types import Context, Number, Points
from mcbo_jax.core.weights import even_weights
from mcbo_jax.methods.base import Front, Method
from mcbo_jax.methods.recipe import Recipe
from mcbo_jax.model import checks

_KIND, _CHOICES, _MASK, _NOISE, _OFFERS = range(1, 6)  # streams of random numbers
_NEIGHBOURS, _MOST_OFFERS = 20, 10
_SPARE = 512  # small swarms get about this many more places, in the archive and among the recent points


class Memory(NamedTuple):
    agents: Points  # the best point of each sub-problem
    chart: Chart
    frame: Frame
    archive: Points
    recent: Points  # proposals that may enter the archive at the next review
    record: Array  # recent gains and trials of each kind of move
    slack: Array | None
    weights: Array | None  # the user's own, which do not adapt


@dataclasses.dataclass(frozen=True)
class AutoMCBO(Method):
    """A consensus method that needs no tuning, whatever the signs and scales of the objectives.

    Each agent drifts toward the consensus of a small batch, with noise scaled by the distance between
    other agents. Each sub-problem remembers its best point. Half of the weights follow an archive of
    non-dominated points, from which the N returned points are picked.

    Args:
        alpha: the sharpness of the consensus, in units of the mean gap within a batch.
        lam, sigma: factors on the drift and on the noise of every move.
    """

    alpha: Number = 4.0
    lam: Number = 1.0
    sigma: Number = 1.0

    _recipe: ClassVar[Recipe] = Recipe()

    def __post_init__(self) -> None:
        checks.number("alpha", self.alpha, finite=False)
        checks.number("lam", self.lam)
        checks.number("sigma", self.sigma)

    def _ask(self, memory: Memory, context: Context) -> Array:
        recipe, box, source, agents = self._recipe, context.box, context.source, memory.agents
        (n, d), dtype = agents.x.shape, agents.x.dtype
        table = jnp.array(recipe.moves, dtype)
        u, violation = self._units(memory.frame, agents.f), relaxed(agents.violation, memory.slack)

        def propose(own: Array, kind: Array, choices: Array, coins: Array, draws: Array) -> Array:
            move, x = moves.Move(*table[kind].T), agents.x[own]
            local, pick, along, depth, bounce, *members = choices.T
            circle = jnp.minimum(recipe.circle, memory.chart.neighbours.shape[1])
            batch = [
                jnp.where(
                    local < move.local,
                    memory.chart.neighbours[own, (member * circle).astype(np.int32)],
                    jnp.minimum((member * n).astype(np.int32), n - 1),
                )
                for member in members
            ]
            voters, (a, b) = batch[: recipe.batch], batch[-2:]
            any_feasible = jnp.stack([violation[j] for j in voters]).min(axis=0) == 0
            values = [self._value(u[j], memory, own) for j in voters]
            values = [
                jnp.where(violation[j] == 0, value, jnp.where(any_feasible, jnp.inf, violation[j]))
                for j, value in zip(voters, values)
            ]
            pull = moves.batch_consensus([agents.x[j] for j in voters], values, self.alpha) - x
            along = move.along + move.scatter * 0.55 * jnp.log(along / (1 - along))  # logistic, variance 1
            kick = move.kick * jnp.exp(-recipe.kick_range * depth**2)
            noise = (along[:, None] + move.sigma[:, None] * draws) * (agents.x[a] - agents.x[b])
            noise += kick[:, None] * draws * (box.sample_upper - box.sample_lower)
            step = self.lam * move.lam[:, None] * pull + self.sigma * noise
            y = jnp.where(moves.coordinate_mask(move.fraction, pick, coins, box), x + step, x)
            return moves.confine(x, y, box, jnp.maximum(1 - bounce / recipe.bounce, 0))

        return context.by_rows(
            propose,
            lax.iota(np.int32, n),
            self._kinds(memory, context),
            source.uniform(_CHOICES, (n, 7 + recipe.batch), np.float32).astype(dtype),
            source.uniform(_MASK, (n, d), np.float32),
            source.normal(_NOISE, (n, d), np.float32).astype(dtype),
        )

    def _tell(self, memory: Memory, new: Points, context: Context) -> Memory:
        """Offer each proposal to its own sub-problem and to those near its direction."""
        recipe, source, agents, chart = self._recipe, context.source, memory.agents, memory.chart
        n, own = len(new.x), lax.iota(np.int32, len(new.x))
        was, now = relaxed(agents.violation, memory.slack), relaxed(new.violation, memory.slack)
        ideal = lowest(new.f, now == 0, memory.frame.ideal)
        ideal = jnp.where(was.min() == 0, jnp.minimum(memory.frame.ideal, ideal), ideal)
        frame = memory.frame._replace(ideal=ideal)
        u, held_u = self._units(frame, new.f), self._units(frame, agents.f)
        home = jnp.where(now == 0, context.by_rows(lambda z: nearest(chart, direction(z)), u), own)
        near = chart.neighbours[home, :_MOST_OFFERS].T
        count = (
            2
            * jnp.where(near < self._fixed(memory), *recipe.offers)
            * source.uniform(_OFFERS, (n,), np.float32)
        )
        offered = (lax.iota(np.float32, len(near))[:, None] < count) & (now == 0)
        targets = jnp.concatenate([own[None], jnp.where(offered, near, own)])
        values, held = self._value(u, memory, targets), self._value(held_u, memory, own)
        winners = best_offers(targets, merit(values, now), merit(held, was))

        gain = (1 - values / held[targets])[:2].max(axis=0)
        gain = jnp.where((now == 0) & (was == 0), gain, jnp.where(now < was, 1 - now / was, 0))
        credit = jnp.where(gain > 0, jnp.maximum(gain, 0) ** recipe.gain_power, 0)
        tally = moves.tally(self._kinds(memory, context), credit, len(recipe.moves))

        rival = agents.take(home)
        beaten = (rival.violation <= new.violation) & (rival.f <= new.f).all(axis=1)
        start = source.step % (len(memory.recent.x) // n) * n
        slot = Points(*(lax.dynamic_slice_in_dim(field, start, n) for field in memory.recent))
        slot = slot.replace(~beaten & (new.violation <= jnp.maximum(slot.violation, rival.violation)), new)
        agents = agents.replace(winners >= 0, new.take(winners))
        memory = memory._replace(
            agents=agents,
            frame=frame,
            recent=Points(
                *(lax.dynamic_update_slice_in_dim(a, b, start, 0) for a, b in zip(memory.recent, slot))
            ),
            record=(1 - recipe.forgetting) * memory.record + tally,
            slack=next_slack(memory.slack, agents.violation),
        )
        return when(
            (source.step % recipe.period == recipe.period - 1) | (source.step == 3), self._review, memory
        )

    def _review(self, memory: Memory) -> Memory:
        """Update the archive and the frame, and spread the weights that adapt over the front."""
        n = len(memory.agents.x)
        roaming = n - self._fixed(memory)
        pool, found, frame = self._survey(memory, memory.slack)
        kept, seats = thinned(found, frame, len(memory.archive.x), max(roaming, 1))
        if memory.slack is not None:  # agents may bend the constraints for now; the archive may not
            kept = thinned(*self._survey(memory, None)[1:], len(memory.archive.x))[0]
        memory = memory._replace(archive=pool.take(kept), frame=frame)
        if not roaming:
            return memory
        seated = pool.take(seats)
        directions = jnp.concatenate(
            [memory.chart.directions[:-roaming], direction(self._units(frame, seated.f))]
        )
        agents = memory.agents.take(slice(-roaming)).join(seated)
        return memory._replace(agents=agents, chart=make_chart(directions, _NEIGHBOURS))

    def _survey(self, memory: Memory, slack: Array | None) -> tuple[Points, Survey, Frame]:
        """All the points in memory, their front, and the frame that fits it."""
        recipe, (ideal, extent), n = self._recipe, memory.frame, self._fixed(memory)
        pool = memory.agents.join(memory.archive).join(memory.recent) if recipe.archive else memory.agents
        counts = admitted(relaxed(pool.violation, slack))
        if memory.slack is not None:
            ideal = lowest(pool.f, counts, ideal)
        found = survey(pool.f, counts, Frame(ideal, extent), recipe.trade_at(len(ideal)))
        typical = mean_offset(memory.agents.f[:n], counts[:n], ideal)
        measured = jnp.minimum(reach(found.f, found.on_front, ideal), recipe.cap * len(ideal) * typical)
        measured = jnp.maximum(measured, jnp.minimum(recipe.crowd * typical, extent))
        return pool, found, Frame(ideal, next_extent(extent, measured, recipe.shrink))

    def _start(self, sample: Points, weights: Array | None, slack: Array | None) -> Memory:
        (n, m), dtype, recipe = sample.f.shape, sample.f.dtype, self._recipe
        if weights is None:
            roaming = int(recipe.roaming * n)
            lattice = np.concatenate([even_weights(size, m) for size in (n - roaming, roaming) if size])
            directions = jnp.asarray(lattice, dtype)
        else:
            directions = direction(1 / (weights / weights.max(axis=1, keepdims=True) + 1e-6))

        def repeated(size: int) -> Points:
            return sample.take(lax.iota(np.int32, size) % n)

        return Memory(
            agents=sample,
            chart=make_chart(direction(directions + recipe.offset * recipe.inset), _NEIGHBOURS),
            frame=first_frame(sample.f, jnp.isfinite(sample.violation)),
            archive=repeated(n + min(max(3 * n, 64), _SPARE)),
            recent=repeated(n * min(max(_SPARE // n, 1), recipe.period)),
            record=jnp.zeros((2, len(recipe.moves)), dtype),
            slack=slack,
            weights=weights,
        )

    def _front(self, memory: Memory) -> Front:
        no = jnp.zeros((), bool)
        if memory.weights is not None:
            return Front(memory.agents, memory.weights, no)
        pool, found, frame = self._survey(memory, None)
        frame = frame._replace(
            extent=next_extent(frame.extent, reach(found.f, found.on_front, frame.ideal), 0)
        )
        points = pool.take(representatives(found, frame, len(memory.agents.x), self._recipe.lean))
        return Front(points, direction(1 / self._units(frame, points.f)), no)

    def _rows(self, n_agents: int) -> tuple[int, int]:
        return 6 * n_agents + 2 * _SPARE, 18 * n_agents + 4 * _SPARE

    def _kinds(self, memory: Memory, context: Context) -> Array:
        recipe, dtype = self._recipe, memory.record.dtype
        prior = jnp.array([move.share for move in recipe.moves], dtype)
        shares = moves.adapted_shares(prior, memory.record, recipe.adaptation, recipe.least_share)
        return moves.choose(shares, context.source.uniform(_KIND, memory.agents.violation.shape, np.float32))

    def _units(self, frame: Frame, f: Array) -> Array:
        return frame.units(f) + self._recipe.offset

    def _fixed(self, memory: Memory) -> int:
        """How many sub-problems, the first ones, keep their weights."""
        n = len(memory.agents.x)
        return n if memory.weights is not None else n - int(self._recipe.roaming * n)

    def _value(self, u: Array, memory: Memory, problems: Array) -> Array:
        """G of each point for the sub-problem in its column of `problems`."""
        recipe, v = self._recipe, [(1 / column)[problems] for column in memory.chart.directions.T]
        niche = jnp.where(problems < self._fixed(memory), *recipe.niche)
        return achievement(list(u.T), v, recipe.augment_at(len(v)), niche)
