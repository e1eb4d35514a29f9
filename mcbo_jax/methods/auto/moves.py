"""A consensus step whose noise is scaled by the distance between other agents, and so never dies."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mcbo_jax.core.types import Box, Number


class Move(NamedTuple):
    """Y = X + mask * (lam (c - X) + (along + sigma B) * (X_a - X_b) + kick B * width of the box)."""

    share: Number  # how often it is made, before its gains are known
    floor: Number  # the part of its share that it has without any gains
    fraction: Number  # the chance that a coordinate is in the mask, besides the one that always is
    local: Number = 0.0  # the chance that the batch is drawn from the neighbours, not from all agents
    lam: Number = 0.0
    along: Number = 0.0
    scatter: Number = 0.0  # the standard deviation of `along`
    sigma: Number = 0.0
    past: Number = 0.0  # the chance that X_b is a recent proposal of agent b, not its best point
    kick: Number = 0.0
    merge: Number = 0.0  # 1 if it starts from X with a group's hints put in; see `core.hints`


def partner(neighbours: Array, own: Array, local: Array, draws: Array) -> Array:
    """For each agent in `own`, one of its neighbours if `local`, and otherwise any agent."""
    n, k = neighbours.shape
    anyone = jnp.minimum((draws * n).astype(np.int32), n - 1)
    return jnp.where(local, neighbours[own, (draws * k).astype(np.int32)], anyone)


def logistic(draws: Array) -> Array:
    """Uniform draws turned into ones with variance 1 and tails a little heavier than normal."""
    return 3**0.5 / np.pi * jnp.log(draws / (1 - draws))


def batch_consensus(x: list[Array], values: Array, alpha: Number) -> Array:
    """The Gibbs mean of each agent's own small batch, with alpha in units of the batch's mean gap."""
    best = values.min(axis=0)
    gaps = jnp.where(values > best, values - best, 0)
    unit = jnp.where(jnp.isfinite(gaps), gaps, 0).mean(axis=0)
    masses = jnp.exp(-jnp.clip(alpha, 1e-30, 1e30) * (gaps / jnp.where(unit > 0, unit, 1)))
    masses /= masses.sum(axis=0)
    # Measured from one member, so that a coordinate on which all agree is kept to the last bit.
    return x[0] + sum(mass[:, None] * (member - x[0]) for mass, member in zip(masses[1:], x[1:]))


def coordinate_mask(fraction: Array, pick: Array, draws: Array, chances: Array) -> Array:
    """Each coordinate with chance `fraction`, and one that `pick` in (0, 1) draws by `chances`."""
    edges = jnp.concatenate([jnp.zeros_like(chances[:1]), jnp.cumsum(chances)])
    spot = pick[:, None] * edges[-1]
    return ((edges[:-1] < spot) & (spot <= edges[1:])) | (draws < fraction[:, None])


def confine(y: Array, box: Box) -> Array:
    """Clip to the box. Where it has no bound, stay small enough for differences not to overflow."""
    finite = jnp.finfo(y.dtype).max / 8
    return jnp.clip(y, jnp.maximum(box.lower, -finite), jnp.minimum(box.upper, finite))


def choose(shares: Array, draws: Array) -> Array:
    """An index for each uniform draw, with chances in proportion to the shares."""
    edges = jnp.cumsum(shares) / shares.sum()
    return (draws > edges[:-1, None]).sum(axis=0, dtype=np.int32)


def tally(kinds: Array, gains: Array, n_kinds: int, power: Number) -> Array:
    """Two rows: the sum of a power of the gains of each kind of move, and how often it was made."""
    made = (kinds == lax.iota(np.int32, n_kinds)[:, None]).astype(gains.dtype)
    return jnp.stack([(made * jnp.maximum(gains, 0) ** power).sum(axis=1), made.sum(axis=1)])


def adapted_shares(prior: Array, record: Array, power: Number, floor: Number) -> Array:
    """Shares that follow each kind's recent mean gain, and never fall to zero."""
    rate = record[0] / (record[1] + 1)
    return prior * (floor + (rate / (rate.max() + 1e-30) + 1e-30) ** power)
