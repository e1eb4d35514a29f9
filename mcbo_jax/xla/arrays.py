"""Array idioms that XLA runs much faster than their obvious forms."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def on_cpu(cpu: Callable[..., Any], accelerator: Callable[..., Any], *operands: Any) -> Any:
    """Choose a variant for the platform that the program is lowered for."""
    return lax.platform_dependent(*operands, cpu=cpu, default=accelerator)


def as_integers(values: Array) -> Array:
    """The bits of non-negative floats, which order as the floats do but need no care for NaN."""
    return lax.bitcast_convert_type(values, np.int64 if values.dtype == np.float64 else np.int32)


def least(values: Array, axis: int) -> Array:
    """The minimum of non-negative floats, as a constant to differentiation."""
    return lax.bitcast_convert_type(as_integers(lax.stop_gradient(values)).min(axis=axis), values.dtype)


def padded(rows: Any, size: int) -> Any:
    """Repeat the last row until the number of rows is a multiple of `size`."""
    extra, xp = -len(rows) % size, np if isinstance(rows, np.ndarray) else jnp
    return xp.concatenate([rows, xp.broadcast_to(rows[-1:], (extra, *rows.shape[1:]))]) if extra else rows


def in_groups(rows: Array, size: int) -> Array:
    """Split the first axis into groups of `size`, repeating the last row to fill the last group."""
    return padded(rows, size).reshape(-(-len(rows) // size), size, *rows.shape[1:])


def map_rows(function: Callable[..., Any], size: int, *trees: Any) -> Any:
    """Apply a row-wise function to `size` rows at a time, to bound its temporaries."""
    n = len(jax.tree.leaves(trees)[0])
    if n <= size:
        return function(*trees)
    size = -(-n // -(-n // size))
    out = lax.map(lambda group: function(*group), jax.tree.map(lambda rows: in_groups(rows, size), trees))
    return jax.tree.map(lambda leaf: leaf.reshape(len(leaf) * size, *leaf.shape[2:])[:n], out)


def order_of(codes: Array, bits: int) -> Array:
    """The stable argsort of uint32 codes below 2^bits.

    A CPU sorts bare integers five times as fast as pairs, so the index rides in the low bits, and
    codes that leave it no room take several passes.
    """
    index_bits = max(1, (len(codes) - 1).bit_length())
    index = lax.iota(np.uint32, len(codes))
    order = None
    for shift in range(0, bits, 32 - index_bits):
        digits = (codes if order is None else codes[order]) >> shift
        moved = lax.sort((digits << index_bits) | index, is_stable=False) & np.uint32(2**index_bits - 1)
        order = moved.astype(np.int32) if order is None else order[moved]
    assert order is not None
    return order


def when(condition: Array, change: Callable[[Any], Any], value: Any) -> Any:
    """`change(value)` if the condition holds. Unlike `cond`, it is skipped under `vmap` too if none does."""
    return lax.while_loop(lambda c: c[0], lambda c: (jnp.zeros((), bool), change(c[1])), (condition, value))[
        1
    ]


def inverse(order: Array) -> Array:
    """The inverse of a permutation."""
    return jnp.zeros_like(order).at[order].set(lax.iota(order.dtype, len(order)), unique_indices=True)


def first_least(values: Array, axis: int) -> Array:
    """The argmin of non-negative floats, to within a relative error of about length / 2^23.

    The index rides in the low bits, because XLA vectorizes a minimum but not an argmin.
    """
    mask = 2 ** (values.shape[axis] - 1).bit_length() - 1
    index = lax.broadcasted_iota(np.int32, values.shape, axis)
    return ((as_integers(values.astype(np.float32)) & ~mask) | index).min(axis=axis) & mask


def row_sums(rows: Array) -> Array:
    """As a column. XLA reduces a short last axis slowly."""
    return functools.reduce(jnp.add, rows.T)[:, None]


def squared_distances(a: Array, b: Array) -> Array:
    """A table with a row for each point of a and a column for each point of b."""
    return sum(((p[:, None] - q) ** 2 for p, q in zip(a.T, b.T)), jnp.zeros((), a.dtype))
