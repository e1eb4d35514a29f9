"""Swarms that drift to their consensus, with noise of a learned covariance.

A member is Y = c + s A B, in widths of the box. After each generation, the consensus c moves to the members'
mean under weights that fall with the rank of their G, and the step size s and the factor A follow that
weighted sample, as in MA-ES (Beyer and Sendhoff, 2017), with negative weights for the worse half. So
rotations do not matter.

A generation gathers its members over as many steps as it takes. A swarm that stalls starts again on a new
sub-problem: at the best agent for it, or anywhere, with a larger population (IPOP; Auger and Hansen, 2005).
If such a wide swarm stops gaining while it is still wide, it contracts at once around its mean position.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mcbo_jax.core.feasibility import relaxed
from mcbo_jax.core.types import Box, Mask, Number, Objectives, Positions, Trials
from mcbo_jax.methods.auto.history import models_objectives
from mcbo_jax.methods.auto.operators.base import Draws, Operator, Outcome, Parents, by_parent
from mcbo_jax.methods.auto.state import Population
from mcbo_jax.methods.auto.subproblems import Leaders, merit
from mcbo_jax.methods.context import Facts
from mcbo_jax.xla.arrays import across, first_least, product
from mcbo_jax.xla.platform import select, stored, when
from mcbo_jax.xla.streams import AutoStream

_MOST_SWARMS, _MOST_FOR_FULL_COVARIANCE = 32, 100
_MOST_POPULATION = 2048
_UNKNOWN, _RUNAWAY = 1e12, 1e6
Units = Callable[[Objectives], Objectives]


class Sums(NamedTuple):
    """Sums over the members of a generation so far, stored as one vector, which takes fewer kernels."""

    members: Array
    mass: Array  # of the weights w
    squares: Array  # w^2
    signed: Array  # the weights v of the covariance, which are negative for the worse half
    gaps: Array  # G less the swarm's `level`
    squared_gaps: Array


class Generation(NamedTuple):
    sums: Array
    shift: Array  # the sum of w B
    stretch: Array  # of v B B', or at large d its diagonal


class Swarms(NamedTuple):
    """The state of all swarms, with a row for each. The functions below are written for one swarm."""

    weights: Array
    sharpness: Array  # 1 or 0; see `_value`
    consensus: Array
    average: Array  # of the consensus, over the last generations
    step_size: Array
    factor: Array  # A, or at large d its diagonal
    path: Array
    population: Array
    largest: Array  # the population of its last wide start
    level: Array  # the mean G of its last generation
    best: Array  # the objectives of its best member, in their own units, since the normalization moves
    idle: Array  # generations since that was found
    rugged: Array  # from 0 to 1: whether its wide starts get lost among ripples, rather than gain steadily
    started: Array  # the step of its last start
    generation: Generation


class Members(NamedTuple):
    """The evaluated members of one swarm in a step."""

    drawn: Mask
    draws: Array
    f: Objectives
    violation: Array


@dataclasses.dataclass(frozen=True)
class Covariance(Operator[Swarms]):
    prior: float = 2.0
    promise: float = 40.0  # the further share on a rugged problem, once no operator gains
    stagnation: float = 0.01  # more than this
    first_step: float = 0.25  # of a wide start, in widths of the box
    wide_rate: float = 0.7  # the chance of a start anywhere, and not at the best agent
    growth: float = 1.2  # of the population, at each wide start
    contraction: float = 0.05  # of a wide swarm that is lost
    smoothing: float = 0.78  # the factor on its sense of ruggedness, for each wide generation with a gain
    single_rate: float = 0.3  # the chance that it takes one objective alone

    haste: ClassVar[float] = 1.0  # a factor on the rates at which a full covariance is learned
    stream: ClassVar[int] = AutoStream.COVARIANCE
    stride: ClassVar[int] = 1  # its members take every so many rows
    least_share: ClassVar[float] = 0.3
    may_be_repaired: ClassVar[bool] = False

    def suits(self, problem: Facts) -> bool:
        return bool(problem.is_real.any()) and problem.n_agents >= 4 and problem.n_trials == problem.n_agents

    def blocks(self, problem: Facts) -> tuple[int, int]:
        """The number of swarms, and of the agents whose rows each draws its members from.

        Where evaluations are cheap, the time of a step counts for more, and fewer swarms share the same rows.
        """
        n = min(max(problem.n_agents // (25 if models_objectives(problem) else 50), 1), _MOST_SWARMS)
        return n, min(problem.n_agents // n, 50)

    def explorers(self, n: int) -> Array:
        """Which swarms explore: half of them, and at least two.

        They start large, and mostly anywhere in the box. The others refine, often at an end of the front.
        """
        return jnp.arange(n) < max(n // 2, 2)

    def places(self, problem: Facts) -> int:
        return self.stride * math.prod(self.blocks(problem))

    def floats(self, problem: Facts) -> int:
        d = problem.n_variables
        return 2 * self.blocks(problem)[0] * d * (d if d <= _MOST_FOR_FULL_COVARIANCE else 1)

    def init(self, population: Population) -> Swarms:
        n = self.blocks(population.facts)[0]
        return first_swarms(population.facts, population.agents.x[:n], self.explorers(n))

    def share(self, state: Swarms, population: Population, success: Array, best_gain: Array) -> Number:
        """Its share. Swarms gain late on a rugged problem, so it grows as the others cease to gain."""
        hope = self.promise * state.rugged.mean() / (1 + best_gain / self.stagnation)
        return (self.prior * (self.floor * population.maturity + success) + hope) * _have_started(state)

    def propose(self, state: Swarms, population: Population, parents: Parents, draws: Draws) -> Positions:
        facts = population.facts
        normal = draws.normal[: self.places(facts) : self.stride].reshape(*self.blocks(facts), -1)
        members = jnp.where(
            facts.is_ordered, sampled(state, population.box, normal), state.consensus[:, None]
        )
        return jnp.repeat(members.reshape(-1, facts.n_variables), self.stride, axis=0)

    def update(self, state: Swarms, population: Population, trials: Trials, outcome: Outcome) -> Swarms:
        facts, context, problems = population.facts, population.context, population.subproblems

        def learned(swarms: Swarms) -> Swarms:
            rows = by_parent(trials, outcome.own, self.places(facts))[:: self.stride].reshape(
                self.blocks(facts)
            )
            # A member that was drawn before its swarm's last start, or long ago, would mislead it.
            drawn = (rows >= 0) & (
                trials.step[rows] >= jnp.maximum(swarms.started, context.step - 2)[:, None]
            )
            violation = relaxed(outcome.points.violation, problems.epsilon_level)
            members = Members(drawn, trials.draws[rows], outcome.points.f[rows], violation[rows])
            swarms = jax.vmap(functools.partial(add_members, problems.units))(swarms, members)
            return when(_is_complete(swarms).any(), next_generations, swarms)

        def next_generations(swarms: Swarms) -> Swarms:
            n, leaders = len(swarms.path), problems.leaders(population.agents)
            uniform = context.source.quick_uniform(
                self.stream, (n, 3 + facts.n_objectives + facts.n_variables), facts.dtype
            )

            def one(swarm: Swarms, uniform: Array, explorer: Array) -> Swarms:
                after = select(
                    _is_lost(swarm), _contract(self, swarm), update_distribution(self, swarm, context.box)
                )
                anew = _restart(self, facts, context.box, swarm, leaders, uniform, explorer)
                after = select(
                    _has_stalled(problems.units, swarm, leaders),
                    anew._replace(started=context.step + 1),
                    after,
                )
                after = after._replace(generation=jax.tree.map(jnp.zeros_like, swarm.generation))
                return select(_is_complete(swarm), after, swarm)

            return jax.vmap(one)(swarms, uniform, self.explorers(n))

        return when(outcome.own.any() | ~_have_started(state), learned, state)


def first_swarms(problem: Facts, x: Positions, explorers: Mask) -> Swarms:
    """Swarms at these points. A runaway step size makes each stall at once, and draw its first start."""
    (n, d), m, dtype = x.shape, problem.n_objectives, x.dtype
    zero, unit = jnp.zeros(n, dtype), jnp.broadcast_to(_unit(problem), (n, *_unit(problem).shape))
    generation = Generation(jnp.zeros((n, len(Sums._fields)), dtype), 0 * x, 0 * unit)
    largest = zero + _smallest(d) * jnp.where(explorers, 2.5, 1)
    return Swarms(
        weights=jnp.full((n, m), 1 / m, dtype),
        sharpness=zero,
        consensus=x,
        average=x,
        step_size=zero + _RUNAWAY,
        factor=unit,
        path=0 * x,
        population=zero,
        largest=largest,
        level=zero,
        best=jnp.zeros((n, m), dtype),
        idle=zero,
        rugged=zero + 1,
        started=jnp.zeros(n, np.int32),
        generation=generation,
    )


def _have_started(swarms: Swarms) -> Array:
    return swarms.population[0] > 0


def sampled(swarms: Swarms, box: Box, draws: Array) -> Positions:
    """The members c + s A B, from normal draws of shape (swarms, rows, d)."""
    full = swarms.factor.ndim == 3
    shaped = product(draws, jnp.swapaxes(swarms.factor, 1, 2)) if full else draws * swarms.factor[:, None]
    return swarms.consensus[:, None] + swarms.step_size[:, None, None] * shaped * box.widths


def _is_complete(swarm: Swarms) -> Array:
    return Sums(*swarm.generation.sums.T).members >= swarm.population


def _value(swarm: Swarms, u: Objectives) -> Array:
    """A swarm's G: the maximum, which suits concave fronts, or else the mean, which is smooth."""
    terms = swarm.weights * u
    return jnp.where(
        swarm.sharpness > 0, across(jnp.maximum, terms), across(jnp.add, terms) / terms.shape[-1]
    )


def add_members(units: Units, swarm: Swarms, members: Members) -> Swarms:
    """Rank these members, and add them to the sums of the swarm's generation."""
    drawn, dtype = members.drawn, members.draws.dtype
    values = _value(swarm, units(members.f))
    merits, count = merit(values, members.violation), drawn.sum(dtype=dtype)
    merits = stored(jnp.where(drawn, merits, jnp.iinfo(merits.dtype).max))
    # Twice the rank, with ties shared.
    ahead = (
        ((merits[:, None] < merits).astype(np.int32) + (merits[:, None] <= merits)).sum(axis=0).astype(dtype)
    )
    counts = drawn & (count > 1)
    signed = jnp.where(counts, jnp.log(jnp.maximum(count, 1) / ahead), 0)
    w, signed = jnp.maximum(signed, 0), jnp.where(signed < 0, 2 * signed, signed)
    if swarm.factor.ndim == 2:
        stretch = product(signed * members.draws.T, members.draws)
    else:
        stretch = (signed[:, None] * members.draws**2).sum(axis=0)
    # Measured from the last generation's mean, so that the variance loses no digits.
    gaps = jnp.where(counts, jnp.clip(values + members.violation - swarm.level, -1e9, 1e9), 0)
    columns = Sums(counts.astype(dtype), w, w**2, signed, gaps, gaps**2)
    sums, shift = jnp.stack(columns).sum(axis=1), (w[:, None] * members.draws).sum(axis=0)
    ranked = jnp.where(drawn & (members.violation == 0), values, jnp.inf)
    gains = ranked.min() < _value(swarm, units(swarm.best))
    top = members.f[ranked.argmin()]
    return swarm._replace(
        generation=jax.tree.map(jnp.add, swarm.generation, Generation(sums, shift, stretch)),
        best=jnp.where(gains, top, swarm.best),
        idle=jnp.where(gains, 0, swarm.idle),
    )


def update_distribution(rules: Covariance, swarm: Swarms, box: Box) -> Swarms:
    """The update of MA-ES, with its usual learning rates."""
    sums, factor, d = Sums(*swarm.generation.sums), swarm.factor, len(swarm.path)
    mass = jnp.maximum(sums.mass, 1e-9)
    mu, shift = jnp.maximum(mass**2 / jnp.maximum(sums.squares, 1e-9), 1), swarm.generation.shift / mass
    haste = rules.haste if factor.ndim == 2 else (d + 2) / 3  # a diagonal has fewer numbers to learn
    c_path, c_one = (mu + 2) / (mu + d + 5), haste * 2 / ((d + 1.3) ** 2 + mu)
    c_mu = jnp.minimum(haste * 2 * (mu - 1.75 + 1 / mu) / ((d + 2.0) ** 2 + mu), 0.6) / mass
    free = swarm.consensus + swarm.step_size * box.widths * (
        (factor * shift).sum(axis=1) if factor.ndim == 2 else factor * shift
    )
    consensus = jnp.clip(free, box.lower, box.upper)
    # A push against a bound goes nowhere, and must not pass for a steady march, which would swell the step
    # size.
    path = (1 - c_path) * swarm.path + jnp.sqrt(mu * c_path * (2 - c_path)) * shift * (consensus == free)
    if factor.ndim == 2:
        unit = jnp.eye(d, dtype=factor.dtype)
        change = c_one * (path[:, None] * path - unit) + c_mu * (
            swarm.generation.stretch - sums.signed * unit
        )
        factor += product(factor, stored(change / 2))
    else:
        factor *= jnp.exp((c_one * (path**2 - 1) + c_mu * (swarm.generation.stretch - sums.signed)) / 2)
    damping = 1 + c_path + 2 * jnp.maximum(jnp.sqrt((mu - 1) / (d + 1)) - 1, 0)
    growth = c_path / damping * (jnp.sqrt((path**2).sum() / (d - 0.5 + 1 / (8 * d))) - 1)
    step_size = swarm.step_size * jnp.exp(jnp.minimum(growth, 1))
    return swarm._replace(
        consensus=consensus,
        average=swarm.average + (consensus - swarm.average) / (swarm.idle / 2 + 2),
        step_size=jnp.where(_is_wide(swarm), jnp.minimum(step_size, rules.first_step), step_size),
        factor=factor,
        path=path,
        level=swarm.level + sums.gaps / jnp.maximum(sums.members, 1),
        idle=swarm.idle + 1,
        rugged=swarm.rugged * jnp.where(_is_wide(swarm) & (swarm.idle == 0), rules.smoothing, 1),
    )


def _has_stalled(units: Units, swarm: Swarms, leaders: Leaders) -> Array:
    """Whether a swarm should start again.

    That is so if its values have nearly merged, if they differ by little compared with its lag behind the
    best agent, or if it has long found nothing better.
    """
    sums = Sums(*swarm.generation.sums)
    lead = jnp.where(leaders.violation == 0, _value(swarm, leaders.u), jnp.inf).min()
    lag = jnp.maximum(_value(swarm, units(swarm.best)) - lead, 0)
    least = 1e-4 + 0.02 * jnp.where(swarm.best[0] < _worst(lag), lag, 0)
    squares = sums.squared_gaps / sums.members
    varies = squares - (sums.gaps / sums.members) ** 2 > least**2 - 1e-5 * squares  # false for NaN too
    return ~(varies & (swarm.step_size < _RUNAWAY)) | (swarm.idle > 40 + len(swarm.path))


def _is_wide(swarm: Swarms) -> Array:
    return swarm.population > _smallest(len(swarm.path))


def _is_lost(swarm: Swarms) -> Array:
    """Whether a wide swarm wanders among ripples. Its mean position then shows the trend beneath them."""
    return _is_wide(swarm) & (swarm.idle > 4 + len(swarm.path) / 2)


def _contract(rules: Covariance, swarm: Swarms) -> Swarms:
    return swarm._replace(
        consensus=swarm.average,
        step_size=swarm.step_size * rules.contraction,
        population=jnp.full_like(swarm.population, _smallest(len(swarm.path))),
        best=jnp.full_like(swarm.best, _worst(swarm.best)),
        rugged=jnp.ones_like(swarm.rugged),
    )


def _restart(
    rules: Covariance,
    problem: Facts,
    box: Box,
    old: Swarms,
    leaders: Leaders,
    uniform: Array,
    explorer: Array,
) -> Swarms:
    """Start a swarm again, on a new sub-problem.

    `uniform` holds uniform draws: three, then one for each objective, then one for each variable.
    """
    (n, d), m = leaders.x.shape, leaders.u.shape[1]
    (how, alone, other), random, place = uniform[:3], -jnp.log(uniform[3 : 3 + m]), uniform[3 + m :]
    is_wide = jnp.where(explorer, (how < rules.wide_rate) | (old.rugged == 1), how < rules.wide_rate / 2)
    weights = jnp.where(alone < rules.single_rate, (random == across(jnp.maximum, random)) + 1e-6, random)
    # Among ripples, a wide start looks for a better basin, which one objective alone might hide.
    surveys = explorer & is_wide & (old.rugged > 0.3)
    weights = jnp.where(surveys, random + 3, weights)
    old = old._replace(weights=weights / across(jnp.add, weights), sharpness=(~surveys).astype(weights.dtype))
    values = jnp.where(leaders.violation == 0, jnp.maximum(_value(old, leaders.u), 0), _UNKNOWN)
    start = leaders.x[first_least(values, 0)]
    apart = jnp.sqrt((((leaders.x[(other * n).astype(np.int32)] - start) / box.widths) ** 2).mean())
    is_wide |= apart == 0
    anywhere = box.sample_lower + (box.sample_upper - box.sample_lower) * (0.25 + place / 2)
    consensus = jnp.where(is_wide & problem.is_ordered, anywhere, start)
    largest = jnp.minimum(old.largest * rules.growth, _MOST_POPULATION)
    size = jnp.sqrt((old.factor**2).sum() / d)
    return old._replace(
        consensus=consensus,
        average=consensus,
        step_size=rules.first_step * jnp.where(is_wide, 1, jnp.minimum(apart, 1)),
        factor=jnp.where(
            is_wide | ~((size > 1 / _RUNAWAY**2) & (size < _RUNAWAY)), _unit(problem), old.factor / size
        ),
        path=jnp.zeros_like(old.path),
        population=jnp.where(is_wide, largest, _smallest(d)),
        largest=jnp.where(is_wide, largest, old.largest),
        best=jnp.full_like(old.best, _worst(old.best)),
        idle=jnp.zeros_like(old.idle),
        rugged=old.rugged * rules.smoothing,
    )


def _worst(like: Array) -> float:
    return float(np.finfo(like.dtype).max)


def _smallest(d: int) -> float:
    return float(4 + int(3 * np.log(d)))


def _unit(problem: Facts) -> Array:
    d, dtype = problem.n_variables, problem.dtype
    return jnp.eye(d, dtype=dtype) if d <= _MOST_FOR_FULL_COVARIANCE else jnp.ones(d, dtype)
