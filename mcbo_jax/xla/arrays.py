"""Array idioms that XLA runs much faster than their obvious forms."""

import functools
import math
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mcbo_jax.xla.platform import on_cpu
from mcbo_jax.xla.tracing import AnyArray, PyTree

T = TypeVar("T")
ArrayT = TypeVar("ArrayT", np.ndarray, Array)
_MOST_UNROLLED = 16


def as_integers(values: Array) -> Array:
    """The bits of non-negative floats, which order as the floats do but need no care for NaN."""
    return lax.bitcast_convert_type(values, np.int64 if values.dtype == np.float64 else np.int32)


def least(values: Array, axis: int) -> Array:
    """The minimum of non-negative floats, as a constant to differentiation."""
    return lax.bitcast_convert_type(as_integers(lax.stop_gradient(values)).min(axis=axis), values.dtype)


def greatest(values: Array, axis: int) -> Array:
    """The maximum of floats of either sign that are not NaN, as a constant to differentiation."""

    def mirrored(bits: Array) -> Array:  # those of negative floats order the other way
        return jnp.where(bits < 0, bits ^ np.iinfo(bits.dtype).max, bits)

    most = mirrored(as_integers(lax.stop_gradient(values))).max(axis=axis)
    return lax.bitcast_convert_type(mirrored(most), values.dtype)


def padded(rows: ArrayT, size: int) -> ArrayT:
    """Repeat the last row until the number of rows is a multiple of `size`."""
    extra, xp = -len(rows) % size, np if isinstance(rows, np.ndarray) else jnp
    return xp.concatenate([rows, xp.broadcast_to(rows[-1:], (extra, *rows.shape[1:]))]) if extra else rows


def in_groups(rows: Array, size: int) -> Array:
    """Split the first axis into groups of `size`, repeating the last row to fill the last group."""
    return padded(rows, size).reshape(-(-len(rows) // size), size, *rows.shape[1:])


def map_rows(function: Callable[..., T], size: int, *trees: PyTree) -> T:
    """Apply a row-wise function to `size` rows at a time, to bound its temporaries."""
    n = len(jax.tree.leaves(trees)[0])
    if n <= size:
        return function(*trees)
    size = -(-n // -(-n // size))
    out = lax.map(lambda group: function(*group), jax.tree.map(lambda rows: in_groups(rows, size), trees))
    return jax.tree.map(lambda leaf: leaf.reshape(len(leaf) * size, *leaf.shape[2:])[:n], out)


def in_blocks(function: Callable[..., Array], size: int, *arrays: Array) -> Array:
    """Apply a row-wise function, in blocks that fit a CPU's cache. An accelerator takes all rows at once."""
    return on_cpu(functools.partial(map_rows, function, size), function, *arrays)


def order_of(codes: Array, bits: int) -> Array:
    """The stable argsort of uint32 codes below 2^bits."""
    return on_cpu(
        functools.partial(packed_order, bits=bits), lambda codes: jnp.argsort(codes).astype(np.int32), codes
    )


def packed_order(codes: Array, bits: int) -> Array:
    """A CPU sorts bare integers five times as fast as pairs, so the index rides in the low bits, and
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


def running(reduce: Callable[..., Array], values: Array, nothing: float) -> Array:
    """`reduce(values[:i])` for each i, for `jnp.sum` or `jnp.min`.

    XLA's own scans compile to many kernels.
    """
    combine, scan = (jnp.add, lax.cumsum) if reduce is jnp.sum else (jnp.minimum, lax.cummin)
    if len(values) > 4096:
        return jnp.concatenate([jnp.full(1, nothing, values.dtype), scan(values)[:-1]])
    side = math.isqrt(len(values) - 1) + 1
    table = jnp.pad(values, (0, side**2 - len(values))).reshape(side, side)
    before = np.tri(side, k=-1, dtype=bool).T
    within = reduce(jnp.where(before, table[:, :, None], nothing), axis=1)
    earlier = reduce(jnp.where(before, reduce(table, axis=1)[:, None], nothing), axis=0)
    return combine(earlier[:, None], within).reshape(-1)[: len(values)].astype(values.dtype)


def places(ordered: Array, values: Array) -> Array:
    """`jnp.searchsorted`, with no loop that an accelerator would have to wait for."""
    if ordered.size * values.size <= 2**17:
        return (ordered[:, None] < values).sum(axis=0, dtype=np.int32)
    by_halves = functools.partial(jnp.searchsorted, method="scan_unrolled")
    return on_cpu(by_halves, places_by_sixteenths, ordered, values)


def places_by_sixteenths(ordered: Array, values: Array) -> Array:
    found = jnp.zeros(values.shape, np.int32)
    for level in reversed(range(-(-len(ordered).bit_length() // 4))):
        marks = found[..., None] + 16**level * np.arange(1, 16, dtype=np.int32)
        passed = (marks <= len(ordered)) & (ordered[jnp.minimum(marks, len(ordered)) - 1] < values[..., None])
        found += 16**level * passed.sum(axis=-1, dtype=np.int32)
    return found


def inverse(order: Array) -> Array:
    """The inverse of a permutation."""
    return jnp.zeros_like(order).at[order].set(lax.iota(order.dtype, len(order)), unique_indices=True)


def take_distinct(rows: Array, index: AnyArray | tuple[AnyArray, ...]) -> Array:
    """`rows[index]`, where no index repeats. Reverse mode then knows that no two of its additions collide."""
    return rows.at[index].get(unique_indices=True)


@jax.custom_jvp
def take_repeated(rows: Array, index: Array) -> Array:
    """`rows[index]`, with a reverse mode that adds in a fixed order, and takes len(rows) len(index) steps.

    That of plain indexing is a scatter, and a GPU adds what collides in it in the order of arrival.
    """
    return rows[index]


@take_repeated.defjvp
def _take_repeated_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    rows, index = primals

    @jax.checkpoint
    def picked(index: Array) -> Array:
        is_picked = index[:, None] == lax.iota(index.dtype, len(rows))
        return jnp.where(by_row(is_picked, rows[None]), tangents[0], 0).sum(axis=1)

    return rows[index], map_rows(picked, max(1, 2**20 // rows.size), index)


def first_least(values: Array, axis: int) -> Array:
    """The argmin of non-negative floats, to within a relative error of about length / 2^23.

    The index rides in the low bits, because XLA vectorizes a minimum but not an argmin.
    """
    mask = 2 ** (values.shape[axis] - 1).bit_length() - 1
    index = lax.broadcasted_iota(np.int32, values.shape, axis)
    return ((as_integers(values.astype(np.float32)) & ~mask) | index).min(axis=axis) & mask


def fold(combine: Callable[[Array, Array], Array], term: Callable[..., Array], *arrays: Array) -> Array:
    """`functools.reduce(combine, map(term, *arrays))`, over first axes that run along the objectives.

    XLA reduces a short axis slowly, so a few terms are written out. Many would take long to compile.
    """
    if len(arrays[0]) <= _MOST_UNROLLED:
        return functools.reduce(combine, map(term, *arrays))
    first, rest = term(*(a[0] for a in arrays)), [a[1:] for a in arrays]
    return lax.scan(lambda total, rows: (combine(total, term(*rows)), None), first, rest)[0]


def across(combine: Callable[[Array, Array], Array], rows: Array) -> Array:
    """`combine.reduce(rows, axis=-1)`, for a short last axis."""
    return fold(combine, lambda column: column, jnp.moveaxis(rows, -1, 0))


def row_sums(rows: Array) -> Array:
    """The sum of each row, as a column."""
    return across(jnp.add, rows)[..., None]


def squared_distances(a: Array, b: Array) -> Array:
    """A table with a row for each point of a and a column for each point of b."""
    return fold(jnp.add, lambda p, q: (p[:, None] - q) ** 2, a.T, b.T)


def length(rows: Array) -> Array:
    """The Euclidean norm of each row, as a column, with derivative 0 at 0."""
    squared = (rows**2).sum(axis=-1, keepdims=True)
    return jnp.where(squared > 0, jnp.sqrt(jnp.where(squared > 0, squared, 1)), 0)


def product(a: Array, b: Array) -> Array:
    """`a @ b`. At the default precision of GPUs and TPUs, agents would stall at errors near 1e-3."""
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def by_row(values: ArrayT, like: AnyArray) -> ArrayT:
    """One value for each row, shaped to broadcast against `like`."""
    return values.reshape(values.shape + (1,) * (like.ndim - values.ndim))


def select_rows(mask: Array, new: T, old: T) -> T:
    """The rows of `new` where the mask holds, and those of `old` elsewhere."""
    return jax.tree.map(lambda a, b: jnp.where(by_row(mask, b), a, b), new, old)
