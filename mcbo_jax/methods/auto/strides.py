"""The lengths of mutations that paid off, which later mutations try again.

One length is kept for each octave, so that the many short steps that polish a point do not crowd out the rare
long one that left a local front. Ripples tend to repeat, and the same length then leaves the next one too.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from mcbo_jax.core.types import Number
from mcbo_jax.methods.auto.shares import choose

_OCTAVES = 12


class Strides(NamedTuple):
    """For each octave below the width of the box."""

    lengths: Array  # of its last success, in widths of the box, or 0
    gains: Array  # with the past fading


def no_strides(dtype: np.dtype) -> Strides:
    return Strides(*jnp.zeros((2, _OCTAVES), dtype))


def remembered(strides: Strides, lengths: Array, gains: Array, lasting: Number) -> Strides:
    """From steps of these lengths. Only those with a positive gain count."""
    top = (0.5 ** np.arange(_OCTAVES)).astype(lengths.dtype)[:, None]
    counts = (gains > 0) & (lengths <= top) & (lengths > top / 2)
    found = jnp.where(counts, lengths, 0).max(axis=1)
    earned = jnp.where(counts, jnp.sqrt(jnp.clip(gains, 0, 1)), 0).sum(axis=1)
    return Strides(jnp.where(found > 0, found, strides.lengths), lasting * strides.gains + earned)


def recalled(strides: Strides, floor: Number, draws: Array) -> Array:
    """A length for each uniform draw, more often one whose octave gained much. 0 while none is known."""
    shares = (strides.lengths > 0) * (floor + strides.gains / (strides.gains.max() + 1e-30))
    return strides.lengths[choose(shares, draws)]
