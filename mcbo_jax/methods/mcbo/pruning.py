"""The exact consensus from a small part of the table.

An agent whose G is more than tau = (log N - log eps) / alpha above the best cannot change the sum in
floating point, even with all such agents together. G rises with every |g_k|, so G of the least |g_k| of
a tile of agents bounds the whole tile from below. Agents are sorted into tiles, and weights come
in blocks. Each block visits the tiles, best bound first, while some bound is within tau.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from mcbo_jax.methods.curve import curve_order, direction
from mcbo_jax.methods.mcbo.gibbs import GibbsSums, Sample, gibbs_mean, huge, merged, stored_sums
from mcbo_jax.methods.mcbo.scalarization import table
from mcbo_jax.methods.mcbo.streaming import column_major, from_column_major, gibbs_sums
from mcbo_jax.problem.shapes import PerObjective, Scalar
from mcbo_jax.xla.arrays import as_integers, in_groups, least, padded
from mcbo_jax.xla.platform import materialize, select

TILE = 64  # the agents in a tile, and the weights in a block
# From this many agents on, a CPU doubles both and takes a matrix product, to spend less time between kernels.
_LARGE = 2**15
_BLOCKS_IN_A_LANE = 4  # at least, so that the lanes have about equal work
_DONE = np.iinfo(np.int32).max


def margin(sample: Sample, alpha: Scalar) -> Scalar:
    """The margin tau: an agent whose G exceeds the best by more than this cannot change the consensus."""
    return (math.log(len(sample.sizes)) - math.log(jnp.finfo(alpha.dtype).eps)) / alpha


def spread_of(sample: Sample) -> tuple[PerObjective, PerObjective]:
    """Each objective's least size, and the mean distance from it."""
    low, counts = least(sample.sizes, axis=0), sample.masses[:, -1:]
    return low, (counts * (sample.sizes - low) / jnp.maximum(counts.sum(), 1)).sum(axis=0)


def weight_order(weights: Float[Array, "k m"]) -> Int[Array, "k"]:
    """The order in which the walks should get the weights, so that those of a block need the same agents."""
    # Without the barrier, XLA would sort constant weights as it compiles, and far more slowly.
    return curve_order(direction(lax.optimization_barrier(lax.stop_gradient(weights))))


def pruned(sample: Sample, v: Float[Array, "k m"], alpha: Array, p: Array | None) -> Float[Array, "k d"]:
    """The consensus points, one block of weights after another.

    A block walks groups of tiles, and then the tiles in each. That keeps the bounds at N^1.5 in all.
    """
    size, sums = (2 * TILE, stored_sums) if len(sample.sizes) >= _LARGE else (TILE, gibbs_sums)
    tiles = _tiles(sample, size, math.isqrt(-(-len(sample.sizes) // size)))
    tile_corners = least(tiles.sizes, axis=2)
    group_corners = least(tile_corners, axis=1)
    tau = margin(sample, alpha)

    def solve(block: Array) -> Array:
        v = block.T

        def visit_group(group: Array, found: GibbsSums) -> GibbsSums:
            def visit_tile(tile: Array, found: GibbsSums) -> GibbsSums:
                agents = Sample(tiles.masses[group, tile], tiles.sizes[group, tile])
                return merged(found, sums(agents, v, alpha, p), alpha)

            return _best_first(_bounds(tile_corners[group], v, p), tau, visit_tile, found)

        return gibbs_mean(_best_first(_bounds(group_corners, v, p), tau, visit_group, _nothing(sample, size)))

    return lax.collapse(lax.map(solve, in_groups(v, size)), 0, 2)[: len(v)]


def pruned_side_by_side(
    sample: Sample, v: Float[Array, "k m"], alpha: Array, p: Array | None, *, entries: int
) -> Float[Array, "k d"]:
    """The same for an accelerator: one loop over large tiles, with about `entries` of the table in each trip.

    Most blocks need one or two tiles, and a few need dozens. So the blocks are dealt out to lanes, and a lane
    whose block is done takes its next one, where it would otherwise wait for the slowest.
    """
    size = large_tile(len(sample.sizes))
    tiles = jax.tree.map(lambda leaf: leaf[:, 0], _tiles(sample, size, 1))
    columns, corners, tau = column_major(tiles), least(tiles.sizes, axis=1), margin(sample, alpha)
    lanes = max(1, min(entries // (size * TILE), len(v) // (_BLOCKS_IN_A_LANE * TILE)))
    blocks = jnp.swapaxes(in_groups(padded(v, lanes * TILE), TILE), 1, 2)
    # Without the barrier they could be computed twice, and need not then round alike.
    turns = lax.optimization_barrier(jax.vmap(lambda v: _turns(_bounds(corners, v, p)))(blocks))

    def visit(v: Array, turns: Array, turn: Array, found: GibbsSums) -> tuple[Array, GibbsSums]:
        agents = from_column_major([leaf.at[_row(turn, turns)].get(mode="clip") for leaf in columns], size)
        found = select(turn < _DONE, merged(found, gibbs_sums(agents, v, alpha, p), alpha), found)
        return _following(turn, turns, _bounds(corners, v, p), found.best + tau), found

    def trip(walks: tuple[Array, GibbsSums]) -> tuple[Array, GibbsSums]:
        first_unfinished = (walks[0] < _DONE).reshape(-1, lanes).argmax(axis=0)
        rows = first_unfinished * lanes + np.arange(lanes, dtype=np.int32)
        visited = jax.vmap(visit)(*jax.tree.map(lambda leaf: leaf[rows], (blocks, turns, *walks)))
        return jax.tree.map(lambda old, new: old.at[rows].set(new, unique_indices=True), walks, visited)

    start = turns.min(axis=1), jax.vmap(lambda _: _nothing(sample, TILE))(blocks)
    found = lax.while_loop(lambda walks: walks[0].min() < _DONE, trip, start)[1]
    return lax.collapse(jax.vmap(gibbs_mean)(found), 0, 2)[: len(v)]


def large_tile(n_agents: int) -> int:
    """The agents in a tile of `pruned_side_by_side`: 1,024 of 65,536, and about twice that of a million."""
    return TILE * math.isqrt(math.isqrt(n_agents))


def _nothing(sample: Sample, size: int) -> GibbsSums:
    dtype, rows = sample.sizes.dtype, sample.masses.shape[1]
    return GibbsSums(jnp.full(size, jnp.finfo(dtype).max, dtype), jnp.zeros((rows, size), dtype))


def _tiles(sample: Sample, size: int, per_group: int) -> Sample:
    """The sample with leading axes (group, tile), in an order in which neighbours have like values."""
    n = len(sample.sizes)
    low, spread = spread_of(sample)
    counts = sample.masses[:, -1:] > 0
    offsets = jnp.where(counts, sample.sizes - low, 0) / jnp.where(spread > 0, spread, 1)
    order = curve_order(direction(offsets), last=~counts[:, 0])
    order = jnp.pad(order, (0, -n % (per_group * size)), constant_values=n).reshape(-1, per_group, size)
    sizes = sample.sizes.at[order].get(mode="fill", fill_value=np.inf)
    return Sample(sample.masses.at[order].get(mode="fill", fill_value=0), jnp.minimum(sizes, huge(sizes)))


def _bounds(corners: Array, v: Array, p: Array | None) -> Array:
    """For each tile and each weighting, a number that no G of the tile is below."""
    # At finite p, rounding may lift the G of a corner a few ulps above the values that it bounds.
    return table(corners, v, p) * (1 - 16 * jnp.finfo(v.dtype).eps)


def _turns(bounds: Array) -> Array:
    """An integer for each row of `bounds`. They are distinct, and lowest for the most promising rows."""
    # As in `first_least`, the row rides in the low bits. Rounding may leave a lag just below 0.
    lags = jnp.abs(bounds - least(bounds, axis=0)).min(axis=1).astype(np.float32)
    return (as_integers(lags) & ~_row(-1, lags)) | lax.iota(np.int32, len(lags))


def _row(turn: Array | int, turns: Array) -> Array | int:
    return turn & (2 ** (len(turns) - 1).bit_length() - 1)


def _following(turn: Array, turns: Array, bounds: Array, limits: Array) -> Array:
    """The next turn whose row is within the limit of some column, or `_DONE`."""
    matters = (as_integers(bounds) - as_integers(limits)).min(axis=1) <= 0
    return jnp.where(matters & (turns > turn), turns, _DONE).min()


def _best_first(bounds: Array, tau: Array, visit: Callable[..., GibbsSums], found: GibbsSums) -> GibbsSums:
    """Visit the rows of `bounds`, lowest first, while one may still matter to some column."""
    turns, bounds = materialize((_turns(bounds), bounds))

    def advance(walk: tuple[Array, GibbsSums]) -> tuple[Array, GibbsSums]:
        found = visit(_row(walk[0], turns), walk[1])
        return _following(walk[0], turns, bounds, found.best + tau), found

    first = _following(jnp.int32(-1), turns, bounds, found.best + tau)
    return lax.while_loop(lambda walk: walk[0] < _DONE, advance, (first, found))[1]
