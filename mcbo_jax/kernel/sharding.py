"""Dividing the work of a program among devices."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from mcbo_jax.methods.context import Facts
from mcbo_jax.xla.arrays import padded
from mcbo_jax.xla.tracing import PyTree

T = TypeVar("T")
AXIS = "mcbo"
_LEAST_VARIABLES, _LEAST_ENTRIES = 128, 2**20  # below these, every device holds the whole state


def on_mesh(mesh: Mesh | None, function: Callable[..., T]) -> Callable[..., T]:
    """Run a function on every device, with the same inputs. Inside, `by_shards` divides the work."""
    if mesh is None:
        return function
    whole = PartitionSpec()
    return jax.shard_map(function, mesh=mesh, in_specs=whole, out_specs=whole, check_vma=False)


def by_shards(shards: int, function: Callable[..., T], *trees: PyTree) -> T:
    """Apply a row-wise function to this device's share of the rows, and gather all the shares."""
    n = len(jax.tree.leaves(trees)[0])
    share = -(-n // shards)

    def mine(rows: Array) -> Array:
        return lax.dynamic_slice_in_dim(padded(rows, shards), lax.axis_index(AXIS) * share, share)

    def gathered(rows: Array) -> Array:
        return lax.all_gather(rows, AXIS, tiled=True)[:n] if rows.size else padded(rows, n)[:n]

    return jax.tree.map(gathered, function(*jax.tree.map(mine, trees)))


class ColumnSharding(NamedTuple):
    """One large run whose memory the devices share: each holds some columns of every array of points.

    The operators gather whole rows and treat each variable alike, so they need next to nothing from other
    devices. The objective takes whole points, so they are exchanged into rows for it. The compiler places
    everything else.
    """

    mesh: Mesh
    n_variables: int

    @classmethod
    def of(cls, mesh: Mesh | None, facts: Facts) -> "ColumnSharding | None":
        n, d = facts.n_agents, facts.n_variables
        is_wide = d >= _LEAST_VARIABLES and n * d >= _LEAST_ENTRIES
        return cls(mesh, facts.n_variables) if mesh is not None and mesh.size > 1 and is_wide else None

    def sharding(self, shape: tuple[int, ...], *, is_inner: bool = False) -> NamedSharding:
        """Between two programs an array must divide evenly, so it may have to go by rows, or stay whole."""
        (axis,), spec = self.mesh.axis_names, PartitionSpec()
        if len(shape) == 2 and shape[1] == self.n_variables:
            if is_inner or shape[1] % self.mesh.size == 0:
                spec = PartitionSpec(None, axis)
            elif shape[0] % self.mesh.size == 0:
                spec = PartitionSpec(axis)
        return NamedSharding(self.mesh, spec)

    def spread(self, tree: T, *, is_inner: bool = True) -> T:
        def constrained(leaf: Array) -> Array:
            return lax.with_sharding_constraint(leaf, self.sharding(np.shape(leaf), is_inner=is_inner))

        return jax.tree.map(constrained, tree)

    def lift(self, function: Callable[..., T]) -> Callable[..., T]:
        return lambda setup, *rest: self.spread(function(setup, *self.spread(rest)), is_inner=False)

    def by_rows(self, function: Callable[..., T], *trees: PyTree) -> T:
        """Apply a row-wise function, with each device on its share of the rows."""
        n, rows = len(jax.tree.leaves(trees)[0]), PartitionSpec(*self.mesh.axis_names)
        shared = jax.shard_map(function, mesh=self.mesh, in_specs=rows, out_specs=rows, check_vma=False)
        found = shared(*self.spread(jax.tree.map(lambda leaf: padded(leaf, self.mesh.size), trees)))
        return self.spread(jax.tree.map(lambda leaf: leaf[:n], found))
