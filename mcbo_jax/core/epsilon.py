"""A violation that is tolerated for a while, so that agents can spread along a thin feasible set.

This is the epsilon-constraint idea of Takahama and Sakai, with a level that follows the agents and so
needs no budget. `None` stands for a problem without constraints.
"""

import jax.numpy as jnp
from jax import Array

_START_QUANTILE = 0.1
_SHRINK, _SHRINK_WHEN_STUCK = 0.8, 0.97


def first_slack(violation: Array) -> Array:
    """Zero if a tenth of the first sample is feasible, and otherwise what admits a tenth."""
    level = jnp.sort(violation[:1024])[int(_START_QUANTILE * len(violation[:1024]))]
    return jnp.where(jnp.isfinite(level), level, 0)


def next_slack(slack: Array | None, violation: Array) -> Array | None:
    if slack is None:
        return None
    return jnp.where((violation <= slack).mean() > 0.7, _SHRINK * slack, _SHRINK_WHEN_STUCK * slack)


def relaxed(violation: Array, slack: Array | None) -> Array:
    return violation if slack is None else jnp.where(violation <= slack, 0, violation)
