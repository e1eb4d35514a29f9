"""Objectives measured from the best values seen, in units of the front's extent."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

_FAR = 1e9  # in extents; its square must not overflow


class Frame(NamedTuple):
    ideal: Array
    extent: Array

    def units(self, f: Array) -> Array:
        return jnp.clip((f - self.ideal) / self.extent, 0, _FAR)


def lowest(f: Array, counts: Array, otherwise: Array) -> Array:
    """Each objective's least value among the rows that count."""
    return jnp.where(counts.any(), jnp.where(counts[:, None], f, jnp.inf).min(axis=0), otherwise)


def reach(f: Array, counts: Array, ideal: Array) -> Array:
    """How far the rows that count lie from the ideal point at most."""
    return jnp.where(counts[:, None], f - ideal, 0).max(axis=0)


def first_frame(f: Array, counts: Array) -> Frame:
    ideal = lowest(f, counts, jnp.zeros_like(f[0]))
    extent = (jnp.where(counts[:, None], f - ideal, 0) / jnp.maximum(counts.sum(), 1)).sum(axis=0)
    return Frame(ideal, jnp.where(extent > 0, extent, jnp.where(ideal != 0, jnp.abs(ideal), 1)))


def fitted(frame: Frame, f: Array, counts: Array) -> Frame:
    """The frame that just holds the rows that count. An objective with no spread keeps its unit."""
    extent = reach(f, counts, frame.ideal)
    return Frame(frame.ideal, jnp.where(extent > jnp.finfo(f.dtype).tiny * 16, extent, frame.extent))
