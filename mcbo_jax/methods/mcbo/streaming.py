"""The Gibbs sums without a stored table, wherever that is faster than the matrix product of `gibbs.py`."""

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from mcbo_jax.methods.mcbo.gibbs import GibbsSums, Sample, huge, rescaling, stored_sums
from mcbo_jax.methods.mcbo.scalarization import table
from mcbo_jax.problem.shapes import Scalar
from mcbo_jax.xla.arrays import least
from mcbo_jax.xla.fast import decay
from mcbo_jax.xla.platform import materialize, on_cpu

_TILES = range(20, 12, -1)  # the agents in a tile: the first of these sizes that needs the least padding
# On a CPU, a product of more multiplications than this is left to XLA's library. JAX 0.12 may run a smaller
# one in a loop of its own, which is about ten times as slow.
_MOST_WRITTEN_OUT = 2**20
# A GPU reads d + m + 1 numbers from its cache for each entry. With more variables than this, that takes about
# as long as writing the table and reading it back. The figure is calculated, and has not been timed.
_MOST_REDUCED_VARIABLES = 32


def gibbs_sums(sample: Sample, v: Float[Array, "m k"], alpha: Scalar, p: Scalar | None) -> GibbsSums:
    """What `stored_sums` gives, in the form that suits the platform."""
    n, rows = sample.masses.shape

    def stored() -> GibbsSums:
        return stored_sums(sample, v, alpha, p)

    def cpu() -> GibbsSums:
        return tile_by_tile(sample, v, alpha, p) if n * rows * v.shape[1] <= _MOST_WRITTEN_OUT else stored()

    def accelerator() -> GibbsSums:
        if rows > _MOST_REDUCED_VARIABLES + 1:
            return stored()
        # A TPU has matrix units, and little else.
        return lax.platform_dependent(tpu=stored, default=lambda: in_one_reduction(sample, v, alpha, p))

    return on_cpu(cpu, accelerator)


def tile_by_tile(sample: Sample, v: Float[Array, "m k"], alpha: Scalar, p: Scalar | None) -> GibbsSums:
    """For a CPU: a loop over tiles of agents, whose part of the table stays in the first cache."""
    n = len(sample.sizes)
    size = min(n, min(_TILES, key=lambda size: -n % size))
    count = -(-n // size)

    def in_tiles(rows: Array, filler: Array | float) -> Array:
        padding = (0, count * size - n), (0, 0)
        return jnp.pad(rows, padding, constant_values=filler).reshape(count, size, -1)

    masses, sizes, v = materialize((in_tiles(sample.masses, 0), in_tiles(sample.sizes, huge(v)), v))
    values = table(sizes.reshape(count * size, -1), v, p).reshape(count, size, -1)
    values = values if p is None else materialize(values)
    best = materialize(least(materialize(least(values, axis=1)), axis=0))

    def add_tile(i: Array, sums: Array) -> Array:
        def tile(rows: Array) -> Array:
            return lax.dynamic_index_in_dim(rows, i, keepdims=False, allow_negative_indices=False)

        # A maximum of products has the same bits when it is computed again. Powers need not.
        own = table(tile(sizes), v, p) if p is None else tile(values)
        gibbs_weights = materialize(decay(alpha, own - best))
        terms = [mass[:, None] * row for mass, row in zip(tile(masses), gibbs_weights)]
        return sum(terms[::2], sums) + sum(terms[1::2])  # two chains, which the processor overlaps

    return GibbsSums(
        best, lax.fori_loop(0, count, add_tile, jnp.zeros((masses.shape[2], len(best)), v.dtype))
    )


def in_one_reduction(sample: Sample, v: Float[Array, "m k"], alpha: Scalar, p: Scalar | None) -> GibbsSums:
    """For a GPU: one kernel computes each entry once, and keeps the least value and the sums in registers.

    This is the online normalizer of Milakov and Gimelshein (arXiv:1805.02867), with the masses carried along.
    """
    values = table(sample.sizes, v, p).T

    def merge(first: list[Array], second: list[Array]) -> list[Array]:
        rate = jnp.maximum(first[0], second[0])  # a reduction cannot close over alpha, so it is an operand
        best, a, b = rescaling(first[1], second[1], rate)
        return [rate, best, *(a * one + b * other for one, other in zip(first[2:], second[2:]))]

    operands = [jnp.broadcast_to(each, values.shape) for each in (alpha, values, *sample.masses.T)]
    neutral = [0, jnp.finfo(values.dtype).max] + [0] * sample.masses.shape[1]
    _, best, *sums = lax.reduce(operands, [values.dtype.type(each) for each in neutral], merge, (1,))
    return GibbsSums(best, jnp.stack(sums))


def column_major(sample: Sample) -> list[Array]:
    """The last two axes of each array as one, column after column.

    Neighbouring threads of `in_one_reduction` take neighbouring agents, and their reads are only combined if
    they are adjacent. XLA could reorder two axes in memory, but not one.
    """
    return lax.optimization_barrier(
        [lax.collapse(jnp.swapaxes(leaf, -1, -2), leaf.ndim - 2) for leaf in sample]
    )


def from_column_major(columns: list[Array], n: int) -> Sample:
    return Sample(*(leaf.reshape(-1, n).T for leaf in columns))
