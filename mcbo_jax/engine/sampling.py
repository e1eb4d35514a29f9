"""Points that no method chooses: the first sample, and stand-ins for points that are not allowed."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mcbo_jax.core.types import Box, Positions
from mcbo_jax.engine.plan import Plan, Setup
from mcbo_jax.xla.random import Source
from mcbo_jax.xla.streams import SolverStream
from mcbo_jax.xla.traces import Traced

_MOST_DRAWS = 200_000  # in search of allowed points


def first_sample(plan: Plan, setup: Setup, source: Source) -> Positions:
    """The first sample, which starts with `x0` unless the values of those points are known.

    A small sample is a Latin hypercube.
    """
    box, n = setup.box, plan.n_first
    draws = source.uniform(SolverStream.SAMPLE, (n, len(box.lower)), box.lower.dtype)
    if plan.facts.batch or plan.facts.surrogate:
        draws = (
            jnp.argsort(source.hashed(SolverStream.SAMPLE, draws.shape), axis=0).astype(draws.dtype) + draws
        ) / max(n, 1)
    given = jnp.clip(setup.x0[: 0 if setup.f0 else None], box.lower, box.upper)
    x = _inside(box, draws)
    x = x.at[: len(given)].set(jnp.where(source.step < 0, given, x[: len(given)]))
    return x if setup.allowed is None or not n else _redrawn(setup.allowed, box, source, x)


def anywhere(box: Box, source: Source, like: Positions) -> Positions:
    return _inside(
        box,
        (source.hashed(SolverStream.SAMPLE, like.shape) >> 8).astype(np.int32).astype(like.dtype) * 2.0**-24,
    )


def retreated(allowed: Traced, x: Positions, parents: Positions) -> Positions:
    """Move each point that is not allowed back toward its parent, until it is allowed as the parent is."""
    found = parents
    for share in (0.125, 0.25, 0.5):
        nearer = parents + share * (x - parents)
        found = jnp.where(jax.vmap(allowed)(nearer)[:, None], nearer, found)
    return jnp.where(jax.vmap(allowed)(x)[:, None], x, found)


def _inside(box: Box, draws: Array) -> Positions:
    low, high = box.sample_lower, box.sample_upper
    return jnp.clip(low + (high - low) * draws, low, high)


def _redrawn(allowed: Traced, box: Box, source: Source, x: Positions) -> Positions:
    """Draw again the rows that are not allowed.

    After many draws, those left become copies of an allowed one.
    """

    def again(at: tuple[Array, Positions, Array]) -> tuple[Array, Positions, Array]:
        count, x, fits = at
        x = jnp.where(fits[:, None], x, anywhere(box, source._replace(step=-2 - count), x))
        return count + 1, x, jax.vmap(allowed)(x)

    start = jnp.zeros((), np.int32), x, jax.vmap(allowed)(x)
    _, x, fits = lax.while_loop(lambda at: ~at[2].all() & (at[0] < _MOST_DRAWS // len(x) + 8), again, start)
    return jnp.where(fits[:, None], x, x[fits.argmax()])
