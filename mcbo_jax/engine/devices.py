"""Spreading work over devices and processes. Every device ends each program with the whole result."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from mcbo_jax.xla.arrays import padded

_AXIS = "mcbo"


def make_mesh(devices: Any) -> Mesh | None:
    if devices is None:
        return None
    devices = devices.devices.ravel() if isinstance(devices, Mesh) else devices
    found = list(devices) if isinstance(devices, list | tuple | np.ndarray) else [devices]
    if not found:
        raise ValueError("devices is empty. Pass jax.devices(), or leave it out to use the default device.")
    if not all(isinstance(device, jax.Device) for device in found):
        raise TypeError(
            f"devices must list JAX devices, got {devices!r:.80}. Pass jax.devices() or a part of it."
        )
    if len(set(found)) < len(found):
        raise ValueError("devices lists a device twice. Pass each one once.")
    return Mesh(np.array(found), (_AXIS,))


def on_mesh(mesh: Mesh | None, function: Callable[..., Any]) -> Callable[..., Any]:
    """Run a function on every device, with the same inputs. Inside, `by_shards` divides the work."""
    if mesh is None:
        return function
    whole = PartitionSpec()
    return jax.shard_map(function, mesh=mesh, in_specs=whole, out_specs=whole, check_vma=False)


def by_shards(shards: int, function: Callable[..., Any], *trees: Any) -> Any:
    """Apply a row-wise function to this device's share of the rows, and gather all the shares."""
    n = len(jax.tree.leaves(trees)[0])
    share = -(-n // shards)

    def mine(rows: Array) -> Array:
        return lax.dynamic_slice_in_dim(padded(rows, shards), lax.axis_index(_AXIS) * share, share)

    def gathered(rows: Array) -> Array:
        return lax.all_gather(rows, _AXIS, tiled=True)[:n] if rows.size else padded(rows, n)[:n]

    return jax.tree.map(gathered, function(*jax.tree.map(mine, trees)))


def placed(mesh: Mesh | None, tree: Any) -> Any:
    """Copy inputs to the devices once, rather than at every call."""
    if mesh is None:
        return jax.device_put(tree)
    whole = NamedSharding(mesh, PartitionSpec())

    def put(leaf: Any) -> Array:
        leaf = jax.numpy.asarray(leaf) if np.isscalar(leaf) else leaf
        return jax.make_array_from_callback(leaf.shape, whole, lambda _: leaf)

    return jax.tree.map(put, tree) if spans_processes(mesh) else jax.device_put(tree, whole)


def spans_processes(mesh: Mesh | None) -> bool:
    return mesh is not None and len({device.process_index for device in mesh.devices.flat}) > 1


def leads(mesh: Mesh | None) -> bool:
    """Whether this process is the one that writes files and shows progress."""
    return mesh is None or mesh.devices.flat[0].process_index == jax.process_index()


def agreed(mesh: Mesh | None, value: float) -> float:
    """The first process's value, so that all take the same decision."""
    if not spans_processes(mesh):
        return value
    from jax.experimental.multihost_utils import broadcast_one_to_all

    return float(broadcast_one_to_all(np.float32(value)))


def check_same_progress(mesh: Mesh | None, done: int) -> None:
    if spans_processes(mesh):
        from jax.experimental.multihost_utils import process_allgather

        if len(np.unique(process_allgather(np.int32(done)))) > 1:
            raise ValueError(
                "The processes read different checkpoints. Put the file where all of them see it."
            )
