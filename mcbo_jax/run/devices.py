"""Where a solve's arrays lie, and how several processes agree."""

import contextlib
from collections.abc import Iterator
from typing import TypeVar

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec, Sharding

from mcbo_jax.kernel.sharding import AXIS, ColumnSharding
from mcbo_jax.xla.placement import Device, callers_mesh, default_device
from mcbo_jax.xla.tracing import AnyArray, PyTree, is_traced

T = TypeVar("T")


def make_mesh(devices: object) -> Mesh | None:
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
    return Mesh(np.array(found), (AXIS,))


def check_can_spread(mesh: Mesh | None) -> None:
    """The compiler of JAX 0.11.2 crashes on an empty array in a program for several devices."""
    theirs = jax.sharding.get_abstract_mesh()
    is_spread = (mesh is not None and mesh.size > 1) or (theirs.manual_axes and theirs.size > 1)
    if is_spread and jax.__version__ == "0.11.2":
        raise RuntimeError(
            "JAX 0.11.2 crashes when it compiles a solve for several devices. "
            "Install JAX 0.12 or 0.10, or use one device."
        )


def home_of(mesh: Mesh | None, theirs: Mesh | None, *trees: PyTree) -> Sharding | None:
    """Where the result should lie: on the caller's mesh, beside placed arrays, or among `devices`."""
    if theirs is not None and not spans_processes(theirs):
        return NamedSharding(theirs, PartitionSpec())
    for leaf in jax.tree.leaves(trees):
        if isinstance(leaf, Array) and not is_traced(leaf) and leaf.committed and leaf.is_fully_addressable:
            if isinstance(leaf.sharding, NamedSharding):
                return NamedSharding(leaf.sharding.mesh, PartitionSpec())
            return _on_one(min(leaf.devices(), key=lambda device: device.id))
    if mesh is None or spans_processes(mesh) or default_device() in list(mesh.devices.flat):
        return None
    return _on_one(mesh.devices.flat[0])


def _on_one(device: Device) -> Sharding:
    """The sharding for a single device. Newer releases of JAX make it with a function, not a class."""
    return getattr(jax.sharding, "make_single_device_sharding", jax.sharding.SingleDeviceSharding)(device)


def device_of(mesh: Mesh | None, home: Sharding | None) -> Device:
    """One of this process's devices on which the programs run."""
    if mesh is not None:
        return (mesh.local_devices or list(mesh.devices.flat))[0]
    return default_device() if home is None else next(iter(home.addressable_devices))


def is_first_cpu(mesh: Mesh | None, home: Sharding | None) -> bool:
    device = default_device()
    return mesh is None and home is None and device.platform == "cpu" and device.id == 0


@contextlib.contextmanager
def own_mesh(mesh: Mesh | None) -> Iterator[Mesh | None]:
    """A context that yields the caller's mesh, and disables that mesh if `devices` brings its own."""
    theirs = callers_mesh()
    with contextlib.nullcontext() if mesh is None or theirs is None else jax.set_mesh(None):
        yield theirs


def workplace(mesh: Mesh | None, home: Sharding | None) -> Sharding | None:
    """Where the programs run."""
    return home if mesh is None else NamedSharding(mesh, PartitionSpec())


def placed(mesh: Mesh | None, home: Sharding | None, tree: T) -> T:
    """Copy inputs to the devices once, rather than at every call. What is spread over `home` stays so."""
    target = workplace(mesh, home)
    if target is None:
        return jax.device_put(tree)

    def put(leaf: PyTree) -> Array:
        if (
            mesh is None
            and isinstance(leaf, Array)
            and leaf.committed
            and leaf.devices() == target.device_set
        ):
            return leaf
        if not spans_processes(mesh):
            return jax.device_put(leaf, target)
        leaf = jax.numpy.asarray(leaf) if np.isscalar(leaf) else leaf
        return jax.make_array_from_callback(leaf.shape, target, lambda _: leaf)

    return jax.tree.map(put, tree)


def placed_by_columns(columns: ColumnSharding, tree: T) -> T:
    def put(leaf: AnyArray) -> Array:
        whole = np.asarray(leaf)
        return jax.make_array_from_callback(whole.shape, columns.sharding(whole.shape), whole.__getitem__)

    return jax.tree.map(put, tree)


def gathered(tree: T) -> T:
    """Collect arrays from the devices of all processes into NumPy. Every process must call this."""

    def whole(leaf: PyTree) -> PyTree:
        if (
            not isinstance(leaf, Array)
            or is_traced(leaf)
            or leaf.is_fully_addressable
            or leaf.is_fully_replicated
        ):
            return leaf
        from jax.experimental.multihost_utils import process_allgather

        return process_allgather(leaf, tiled=True)

    return jax.tree.map(whole, tree)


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
