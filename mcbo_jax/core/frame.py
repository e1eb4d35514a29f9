"""Objectives measured from the best values seen, in units of the front's extent."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from mcbo_jax.core.types import Number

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


def mean_offset(f: Array, counts: Array, ideal: Array) -> Array:
    return (jnp.where(counts[:, None], f - ideal, 0) / jnp.maximum(counts.sum(), 1)).sum(axis=0)


def first_frame(f: Array, counts: Array) -> Frame:
    ideal = lowest(f, counts, jnp.zeros_like(f[0]))
    extent = mean_offset(f, counts, ideal)
    return Frame(ideal, jnp.where(extent > 0, extent, jnp.where(ideal != 0, jnp.abs(ideal), 1)))


def next_extent(old: Array, measured: Array, shrink: Number) -> Array:
    """Follow the front, but shrink slowly: a front that has collapsed for a moment must be able to grow."""
    return jnp.where(measured > jnp.finfo(old.dtype).tiny * 16, jnp.maximum(measured, shrink * old), old)
