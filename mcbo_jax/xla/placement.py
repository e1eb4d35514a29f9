"""The device that new arrays and programs go to, which may differ between the solver and the user's code."""

import contextlib
import contextvars
from collections.abc import Iterator
from typing import Any, TypeAlias

import jax
from jax.sharding import Mesh

Device: TypeAlias = Any  # a `jax.Device`, which JAX gives no usable type
_CALLERS: contextvars.ContextVar[tuple[Device, Mesh | None] | None] = contextvars.ContextVar(
    "callers", default=None
)


def default_device() -> Device:
    chosen = jax.default_device.value
    return jax.local_devices(backend=chosen)[0] if isinstance(chosen, str | None) else chosen


def first_cpu() -> Device:
    """This process's first CPU device, or the default one if `JAX_PLATFORMS` leaves the CPU out."""
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return default_device()


def can_call_back() -> bool:
    """Whether a program can call Python. JAX hands a callback its arrays on a CPU device."""
    return first_cpu().platform == "cpu"


def callers_mesh() -> Mesh | None:
    """The mesh that `jax.set_mesh` has set. Under a transformation JAX does not tell it, and it is None."""
    with contextlib.suppress(ValueError):
        return None if jax.sharding.get_abstract_mesh().empty else jax.sharding.get_mesh()
    return None


@contextlib.contextmanager
def solving_on(device: Device) -> Iterator[None]:
    """Send all new work to this device, whatever the caller's default device and mesh are."""
    mesh = callers_mesh()
    if mesh is None and device == default_device():
        yield
        return
    token = _CALLERS.set((jax.default_device.value, mesh))
    try:
        with contextlib.nullcontext() if mesh is None else jax.set_mesh(None), jax.default_device(device):
            yield
    finally:
        _CALLERS.reset(token)


@contextlib.contextmanager
def as_the_caller_set() -> Iterator[None]:
    """Undo `solving_on` for the user's own code, which may well want the accelerator."""
    if (callers := _CALLERS.get()) is None:
        yield
        return
    device, mesh = callers
    with contextlib.nullcontext() if mesh is None else jax.set_mesh(mesh), jax.default_device(device):
        yield
