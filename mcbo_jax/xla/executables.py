"""Functions compiled ahead of their first call, in the background, or loaded from `store`."""

import contextlib
import copyreg
import dataclasses
import enum
import functools
import math
import threading
import uuid
from collections.abc import Callable
from concurrent.futures import Future

import jax
import jax.numpy as jnp
import numpy as np
from jax._src.config import persistent_cache_min_compile_time_secs
from jax.experimental import serialize_executable

from mcbo_jax.xla import store
from mcbo_jax.xla.contents import Contents, contents_of, holds_only
from mcbo_jax.xla.packing import Packed
from mcbo_jax.xla.traces import Traced
from mcbo_jax.xla.tracing import PyTree, Structure, flattened

_PLAIN = (tuple, list, dict, type(None))


class Executable:
    """A function compiled for operands of one form, on the first CPU. `outputs` holds its results' shapes.

    `name` must tell all that `function` computes, given the package's source and the form of the operands.
    Then a stored program is found without tracing. Otherwise it is found by its `Contents`.
    """

    _structure: Structure
    _forms: list[tuple[tuple[int, ...], np.dtype]]

    def __init__(
        self, function: Callable[..., PyTree], operands: PyTree, options: PyTree, name: str | None
    ) -> None:
        leaves, structure = flattened(operands)
        forms = [jax.ShapeDtypeStruct(np.shape(leaf), jax.dtypes.result_type(leaf)) for leaf in leaves]
        self._lower = functools.partial(self._lowered, function, structure, forms, options)
        self._is_named = name is not None and _is_own(structure)
        self._path = store.path_for(repr((name, options, str(structure), forms)))
        # JAX's own persistent cache must never answer: what it has loaded is saved again without its kernels.
        self._label = "mcbo_program" + (f"_{uuid.uuid4().hex}" if self._path else "")
        self._contents: Contents | None = None
        lowered = None if self._is_named else self._lower()
        if lowered is not None:
            content = repr((self._contents, options, forms)).replace(self._label, "")
            self._path = self._contents and store.path_for(content)
        found = self._path and store.read(self._path)
        if found:
            self._structure, self._forms = found[1] or (self._structure, self._forms)
            if b"lapack_" in found[0][0]:
                _load_lapack()
            work = functools.partial(_loaded, found[0])
        else:
            work = functools.partial(self._compile, lowered or self._lower())
        self.outputs = self._structure.unflatten(jax.ShapeDtypeStruct(*form) for form in self._forms)
        self._was_stored = bool(found)
        self._compiled: Future[Callable[..., PyTree]] = Future()
        threading.Thread(target=self._settle, args=(work,)).start()

    def __call__(self, leaves: list[PyTree]) -> PyTree:
        """The outputs, from the leaves of the operands."""
        return self._structure.unflatten(self.flat(*leaves))

    @functools.cached_property
    def flat(self) -> Callable[..., PyTree]:
        """From the leaves of the operands to those of the outputs. It waits until the program is ready."""
        if self._was_stored and self._compiled.exception() is not None:
            return self._compile(self._lower())
        return self._compiled.result()

    def _settle(self, work: Callable[[], Callable[..., PyTree]]) -> None:
        try:
            self._compiled.set_result(work())
        except BaseException as error:
            self._compiled.set_exception(error)

    def _lowered(
        self, function: Callable[..., PyTree], structure: Structure, forms: PyTree, options: PyTree
    ) -> jax.stages.Lowered:
        def mcbo_program(*leaves: PyTree) -> PyTree:
            outputs, self._structure = flattened(function(*structure.unflatten(leaves)))
            return outputs

        mcbo_program.__name__ = self._label
        traced = jax.jit(mcbo_program, compiler_options=options).trace(*forms)
        lowered = traced.lower()
        if self._path is not None and not self._is_named:
            self._contents = contents_of(traced, lowered)
        self._forms = [(form.shape, form.dtype) for form in lowered.out_info]
        return lowered

    def _compile(self, lowered: PyTree) -> Callable[..., PyTree]:
        # JAX's own cache would keep it under a name that never recurs. This context holds in one thread only.
        with persistent_cache_min_compile_time_secs(math.inf) if self._path else contextlib.nullcontext():
            compiled = lowered.compile()
        if self._path is not None:
            # Now, since a program that sorts cannot be saved once it has run.
            with contextlib.suppress(Exception):
                outputs = (self._structure, self._forms) if self._is_named else None
                parts = _serialized(compiled)
                if self._contents is None or holds_only(parts[0], self._contents):
                    store.write(self._path, (parts, outputs))
        return compiled


def described(value: PyTree) -> str:
    """A text that is the same in every process, for the package's own records and functions."""
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return described([getattr(value, field.name) for field in dataclasses.fields(value) if field.compare])
    if isinstance(value, tuple | list):
        return f"({','.join(map(described, value))})"
    if callable(value) and not isinstance(value, enum.Enum):
        return f"{value.__module__}.{value.__qualname__}"
    return repr(value)


def _is_own(structure: Structure) -> bool:
    """Whether a pytree's structure holds only the library's own classes, and none of the user's code."""
    if (node := structure.node_data()) is None:
        return True
    kind, data = node
    if kind is Packed:
        return _is_own(data[0])
    is_own = kind in _PLAIN or (kind.__module__.startswith("mcbo_jax.") and kind is not Traced)
    return is_own and " at 0x" not in repr(data) and all(map(_is_own, structure.children()))


@functools.cache
def _load_lapack() -> None:
    """Load LAPACK. JAX does so only when it lowers a call of it, and a stored program is never lowered."""
    jax.jit(jnp.linalg.cholesky).lower(jax.ShapeDtypeStruct((2, 2), np.float32))


def _serialized(compiled: jax.stages.Compiled) -> tuple[bytes, Structure, Structure]:
    # JAX 0.12 would load a copy of this singleton, and `scan` then takes the outputs for another type.
    if (layout := _default_layout()) is not None:
        copyreg.pickle(type(layout), lambda _: (_default_layout, ()))
    return serialize_executable.serialize(compiled)


def _default_layout() -> object:
    layout = getattr(jax.typeof(np.int32(0)), "layout", None)
    return layout if type(layout).__name__ == "AutoLayoutSingleton" else None


def _loaded(parts: tuple[bytes, Structure, Structure]) -> Callable[..., PyTree]:
    device = jax.devices("cpu")[0]
    return serialize_executable.deserialize_and_load(
        *parts, backend=device.client, execution_devices=[device]
    )
