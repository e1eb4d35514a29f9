"""Swarms that drift to their consensus, with noise of a learned covariance.

A member is Y = c + s A B, in widths of the box. After each generation, the consensus c moves to the members' mean
under weights that fall with the rank of their G, and the step size s and the factor A follow that weighted sample,
as in MA-ES (Beyer and Sendhoff, 2017), with negative weights for the worse half. So rotations do not matter.

A generation gathers its members over as many steps as it takes. A swarm that stalls starts again on a new
sub-problem: at the best agent for it, or anywhere, with a larger population (IPOP; Auger and Hansen, 2005).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mcbo_jax.core.types import Box, Mask, Objectives, Positions, Violations
from mcbo_jax.methods.auto.design import Design
from mcbo_jax.methods.auto.offers import merit
from mcbo_jax.methods.auto.recipe import Recipe
from mcbo_jax.xla.arrays import across, product
from mcbo_jax.xla.platform import select

_MOST_POPULATION = 2048


class Generation(NamedTuple):
    """Sums over the members so far, with weights w."""

    members: Array
    mass: Array  # w
    squares: Array  # w^2
    shift: Array  # w B
    stretch: Array  # w (B B' - I), or its diagonal
    spread: Array  # |G - mean G|


class Swarms(NamedTuple):
    """With a row for each swarm. The functions below are written for one."""

    weights: Array
    consensus: Array
    step_size: Array
    factor: Array  # A, or at large d its diagonal
    path: Array
    population: Array
    largest: Array  # the population of its last wide start
    best: Array  # the objectives of its best member
    idle: Array  # generations since that was found
    generation: Generation


class Members(NamedTuple):
    """What came of the rows of one swarm in a step."""

    drawn: Mask
    draws: Array
    u: Objectives
    violation: Violations


class Leaders(NamedTuple):
    """Agents that a swarm may start from."""

    x: Positions
    u: Objectives
    violation: Violations


def first_swarms(design: Design, recipe: Recipe, box: Box, leaders: Leaders, luck: Array) -> Swarms:
    (n, d), dtype = (design.n_swarms, leaders.x.shape[1]), leaders.x.dtype
    one, vector, unit = jnp.zeros((), dtype), jnp.zeros(d, dtype), _unit(design)
    generation = Generation(one, one, one, vector, 0 * unit, one)
    blank = Swarms(
        leaders.u[0], vector, one, unit, vector, one, one + _smallest(d), leaders.u[0], one, generation
    )
    return jax.vmap(lambda luck: _restarted(design, recipe, box, blank, leaders, luck, False))(luck[:n])


def propose(swarms: Swarms, box: Box, draws: Array) -> Positions:
    """From draws of shape (swarms, rows, d)."""
    shaped = (
        product(draws, jnp.swapaxes(swarms.factor, 1, 2))
        if swarms.factor.ndim == 3
        else draws * swarms.factor[:, None]
    )
    return swarms.consensus[:, None] + swarms.step_size[:, None, None] * shaped * box.widths


def learn(
    design: Design, recipe: Recipe, box: Box, swarms: Swarms, members: Members, leaders: Leaders, luck: Array
) -> Swarms:
    def one(swarm: Swarms, members: Members, luck: Array) -> Swarms:
        swarm = _gathered(recipe, swarm, members)
        stalled = _has_stalled(recipe, swarm, leaders)
        after = select(
            stalled, _restarted(design, recipe, box, swarm, leaders, luck, None), _moved(swarm, box)
        )
        after = after._replace(generation=jax.tree.map(jnp.zeros_like, swarm.generation))
        return select(swarm.generation.members >= swarm.population, after, swarm)

    return jax.vmap(one)(swarms, members, luck[: design.n_swarms])


def _value(recipe: Recipe, weights: Array, u: Objectives) -> Array:
    """Part maximum and part sum: the sum is smooth, and the maximum reaches into concave fronts."""
    terms = weights * u
    return recipe.swarm_sharpness * across(jnp.maximum, terms) + (1 - recipe.swarm_sharpness) * across(
        jnp.add, terms
    ) / len(weights)


def _gathered(recipe: Recipe, swarm: Swarms, members: Members) -> Swarms:
    drawn, draws, dtype = members.drawn, members.draws, members.draws.dtype
    values = _value(recipe, swarm.weights, members.u)
    merits, count = merit(values, members.violation), drawn.sum(dtype=dtype)
    ahead = drawn[:, None] * ((merits[:, None] < merits) + 0.5 * (merits[:, None] == merits).astype(dtype))
    drawn &= count > 1
    signed = jnp.where(drawn, -jnp.log(2 * jnp.maximum(ahead.sum(axis=0), 0.5) / jnp.maximum(count, 1)), 0)
    w, signed = jnp.maximum(signed, 0), jnp.where(signed < 0, 2 * signed, signed)
    weighted = signed[:, None] * draws
    if swarm.factor.ndim == 2:
        stretch = product(weighted.T, draws) - signed.sum() * jnp.eye(draws.shape[1], dtype=dtype)
    else:
        stretch = (weighted * draws).sum(axis=0) - signed.sum()
    values += members.violation.clip(0, 1e6)
    spread = jnp.abs(values - (drawn * values).sum() / jnp.maximum(count, 1))
    sums = jnp.stack([drawn.astype(dtype), w, w**2, drawn * spread]).sum(axis=1)
    added = Generation(sums[0], sums[1], sums[2], (w[:, None] * draws).sum(axis=0), stretch, sums[3])
    top = jnp.where(members.drawn & (members.violation == 0), values, jnp.inf).argmin()
    gains = members.drawn[top] & (values[top] < _value(recipe, swarm.weights, swarm.best))
    return swarm._replace(
        generation=jax.tree.map(jnp.add, swarm.generation, added),
        best=jnp.where(gains, members.u[top], swarm.best),
        idle=jnp.where(gains, 0, swarm.idle),
    )


def _moved(swarm: Swarms, box: Box) -> Swarms:
    """The update of MA-ES, with its usual learning rates."""
    sums, d, full = swarm.generation, len(swarm.path), swarm.factor.ndim == 2
    mass = jnp.maximum(sums.mass, 1e-9)
    mu, shift = jnp.maximum(mass**2 / jnp.maximum(sums.squares, 1e-9), 1), sums.shift / mass
    haste = 1 if full else (d + 2) / 3  # a diagonal has fewer numbers to learn
    c_path, c_one = (mu + 2) / (mu + d + 5), haste * 2 / ((d + 1.3) ** 2 + mu)
    c_mu = jnp.minimum(haste * 2 * (mu - 1.75 + 1 / mu) / ((d + 2) ** 2 + mu), 0.6)
    path = (1 - c_path) * swarm.path + jnp.sqrt(mu * c_path * (2 - c_path)) * shift
    if full:
        change = c_one * (path[:, None] * path - jnp.eye(d, dtype=path.dtype)) + c_mu * sums.stretch / mass
        factor, step = swarm.factor + product(swarm.factor, change / 2), (swarm.factor * shift).sum(axis=1)
    else:
        factor, step = (
            swarm.factor * jnp.exp((c_one * (path**2 - 1) + c_mu * sums.stretch / mass) / 2),
            swarm.factor * shift,
        )
    damping = 1 + c_path + 2 * jnp.maximum(jnp.sqrt((mu - 1) / (d + 1)) - 1, 0)
    growth = c_path / damping * (jnp.sqrt((path**2).sum() / (d - 0.5 + 1 / (8 * d))) - 1)
    size = jnp.sqrt((factor**2).sum() / d)
    return swarm._replace(
        consensus=jnp.clip(swarm.consensus + swarm.step_size * step * box.widths, box.lower, box.upper),
        step_size=swarm.step_size * size * jnp.exp(jnp.minimum(growth, 1)),
        factor=factor / size,
        path=path,
        idle=swarm.idle + 1,
    )


def _has_stalled(recipe: Recipe, swarm: Swarms, leaders: Leaders) -> Array:
    sums = swarm.generation
    lead = jnp.where(leaders.violation == 0, _value(recipe, swarm.weights, leaders.u), jnp.inf).min()
    lag = jnp.maximum(_value(recipe, swarm.weights, swarm.best) - lead, 0)
    least = recipe.swarm_settled + recipe.swarm_hopeless * jnp.where(lag < 1e9, lag, 0)
    sound = (swarm.step_size < 1e6) & (sums.spread > least * sums.members)  # false for NaN too
    return ~sound | (swarm.idle > recipe.swarm_patience + len(swarm.path))


def _restarted(
    design: Design, recipe: Recipe, box: Box, old: Swarms, leaders: Leaders, luck: Array, wide: bool | None
) -> Swarms:
    """`luck` holds uniform draws: three, then one for each objective, then one for each variable."""
    (n, d), m = leaders.x.shape, leaders.u.shape[1]
    (how, alone, other), tastes, place = luck[:3], -jnp.log(luck[3 : 3 + m]), luck[3 + m :]
    weights = jnp.where(alone < recipe.swarm_single, (tastes == tastes.max()) + 1e-6, tastes)
    weights /= weights.sum()
    start = leaders.x[merit(_value(recipe, weights, leaders.u), leaders.violation).argmin()]
    apart = jnp.sqrt((((leaders.x[(other * n).astype(np.int32)] - start) / box.widths) ** 2).mean())
    is_wide = (how < recipe.swarm_wide) | (apart == 0) if wide is None else wide
    anywhere = box.sample_lower + (box.sample_upper - box.sample_lower) * (0.25 + place / 2)
    largest = jnp.minimum(old.largest * recipe.swarm_growth, _MOST_POPULATION)
    return old._replace(
        weights=weights,
        consensus=jnp.where(is_wide & design.ordered, anywhere, start),
        step_size=jnp.where(is_wide, recipe.swarm_start, jnp.minimum(apart / 4 + 1e-30, recipe.swarm_start)),
        factor=jnp.where(is_wide | ~(old.step_size < 1e6), _unit(design), old.factor),
        path=jnp.zeros_like(old.path),
        population=jnp.where(is_wide, largest, _smallest(d)),
        largest=jnp.where(is_wide, largest, old.largest),
        best=jnp.full_like(old.best, 1e12),
        idle=jnp.zeros_like(old.idle),
    )


def _smallest(d: int) -> float:
    return float(4 + int(3 * np.log(d)))


def _unit(design: Design) -> Array:
    d, dtype = design.facts.n_variables, design.facts.dtype
    return jnp.eye(d, dtype=dtype) if design.full_covariance else jnp.ones(d, dtype)
