"""With `noisy=True`, points are evaluated again, so that no lucky draw keeps its place.

Of every four steps, two make proposals, one evaluates the agents again, and one the finalists: for each
sub-problem, the agent that has held up best so far. They are the result. A mean counts as worse than it is by
some standard errors, so a newcomer must prove itself. The draw that first got a point accepted is left out of
its mean.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from mcbo_jax.core.feasibility import has_failed
from mcbo_jax.core.types import Mask, Number, Objectives, Points

CYCLE, AGENTS, FINALISTS = 4, 1, 3  # the steps of the cycle at which those are evaluated again
_FORGETTING = 0.3


class Averages(NamedTuple):
    draws: Array  # in each agent's mean; 0 while it has only the draw that got it accepted
    finalists: Points
    finalist_draws: Array
    variance: Array  # of one draw of each objective


def first_averages(sample: Points) -> Averages:
    none = jnp.zeros_like(sample.violation)
    return Averages(none, sample, none, jnp.zeros_like(sample.f[0]))


def cautious(f: Objectives, draws: Array, variance: Array, caution: Number) -> Objectives:
    return f + caution * jnp.sqrt(variance / jnp.maximum(draws, 0.5)[:, None])


def averaged(old: Points, draws: Array, new: Points) -> tuple[Points, Array]:
    """The running means of the objectives and of the violation. A call that fails now is left out."""
    counts = ~has_failed(new.violation)
    share = jnp.where(counts, 1 / jnp.where(has_failed(old.violation), 1, draws + 1), 0)
    violation = jnp.where(
        share == 1, new.violation, old.violation + share * jnp.where(counts, new.violation - old.violation, 0)
    )
    mean = old.replace(counts, new)._replace(
        x=old.x, f=old.f + share[:, None] * (new.f - old.f), violation=violation
    )
    return mean, draws + counts


def noise_variance(variance: Array, old: Points, draws: Array, new: Points) -> Array:
    """From how far the new draws fall from the means. By absolute deviations, for robustness."""
    counts: Mask = ~has_failed(old.violation) & ~has_failed(new.violation)
    deviations = jnp.abs(new.f - old.f) / jnp.sqrt(1 + 1 / jnp.maximum(draws, 1))[:, None]
    found = (
        jnp.pi
        / 2
        * (jnp.where(counts[:, None], deviations, 0).sum(axis=0) / jnp.maximum(counts.sum(), 1)) ** 2
    )
    return jnp.where(variance > 0, variance + _FORGETTING * (found - variance), found)
