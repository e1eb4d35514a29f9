"""A user's JAX function, traced once and then reused with new values.

What the function closes over becomes an input, like its arguments. So gradients reach those values, and
compiled programs hold no reference to the function and are freed with it.
"""

import dataclasses
import dis
import functools
import inspect
import weakref
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np

from mcbo_jax.core.types import is_traced

_MOST_KEPT = 16
_TRACES: dict[int, dict[Hashable, Any]] = {}


@dataclasses.dataclass(frozen=True, eq=False)
class Trace:
    """Call it with the `inputs` that came with it, and a tuple of new values for the examples."""

    jaxpr: Any
    outputs: Any  # a pytree of shapes and dtypes
    programs: dict[Hashable, Any] = dataclasses.field(default_factory=dict)

    def __call__(self, inputs: Any, *values: Any) -> Any:
        closed_over, arguments = inputs
        results = jax.core.eval_jaxpr(self.jaxpr, closed_over, *values, *arguments)
        return jax.tree.unflatten(jax.tree.structure(self.outputs), results)


def remember(cache: dict[Hashable, Any], key: Hashable, make: Callable[[], Any]) -> Any:
    """Look a value up or make it, and keep only the most recently used."""
    value = cache.pop(key, None) or make()
    cache[key] = value
    for stale in list(cache)[:-_MOST_KEPT]:
        cache.pop(stale, None)
    return value


def is_number(leaf: Any) -> bool:
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind in "biufc"
    return isinstance(leaf, jax.Array | int | float | complex)


def split_numbers(args: Any) -> tuple[list[Any], Callable[[Any], Any], Any]:
    """The numbers in a pytree, a function that puts new ones in their place, and all the rest."""
    leaves, treedef = jax.tree.flatten(args)
    rest = tuple(None if is_number(leaf) else leaf for leaf in leaves)

    def merge(numbers: Any) -> Any:
        numbers = iter(numbers)
        return jax.tree.unflatten(treedef, [next(numbers) if leaf is None else leaf for leaf in rest])

    return [leaf for leaf in leaves if is_number(leaf)], merge, (treedef, rest)


def trace(
    fun: Callable[..., Any], call: Callable[..., Any], examples: tuple[Any, ...], args: Any, key: Hashable
) -> tuple[Trace, Any]:
    """Trace `call(*examples, *args)`, which wraps `fun` in a way that `key` identifies."""
    numbers, merge, rest = split_numbers(args)
    cache = _cache_of(fun)
    types = tuple(jax.typeof(number) for number in numbers)
    key = (key, getattr(fun, "__func__", None), examples, types, rest, jax.dtypes.canonicalize_dtype(float))
    try:
        known = cache.get(key)
    except TypeError:  # an argument that cannot be hashed
        cache, key, known = {}, None, None
    if known is None or not _same(known[2], _surroundings(fun)):
        closed, outputs = jax.make_jaxpr(lambda a, b: call(*a, *merge(b)), return_shape=True)(
            examples, numbers
        )
        known = (Trace(closed.jaxpr, outputs), list(closed.consts), _surroundings(fun))
        cache.pop(key, None)
    if not is_traced(known[1]):
        remember(cache, key, lambda: known)
    return known[0], (known[1], numbers)


def _cache_of(fun: Callable[..., Any]) -> dict[Hashable, Any]:
    owner = fun.__self__ if inspect.ismethod(fun) else fun
    if id(owner) not in _TRACES:
        try:
            weakref.finalize(owner, _TRACES.pop, id(owner), None)
        except TypeError:
            return {}
    return _TRACES.setdefault(id(owner), {})


def _surroundings(fun: Any) -> list[Any]:
    """The numbers that `fun` itself reads from globals, its closure or its object.

    Unlike under `jax.jit`, giving one of them a new value must not return the old problem's answer.
    """
    values = (
        []
        if inspect.isfunction(fun)
        else list(getattr(getattr(fun, "__self__", fun), "__dict__", {}).values())
    )
    fun = getattr(fun, "__func__", fun)
    if inspect.isfunction(fun):
        written = _written_names(fun.__code__)
        values += [fun.__globals__.get(name) for name in fun.__code__.co_names if name not in written]
        for name, cell in zip(fun.__code__.co_freevars, fun.__closure__ or ()):
            try:
                values += [] if name in written else [cell.cell_contents]
            except ValueError:  # not assigned yet
                continue
    return [_snapshot(value) for value in values if is_number(value)]


@functools.lru_cache(maxsize=64)
def _written_names(code: Any) -> set[str]:
    return {op.argval for op in dis.get_instructions(code) if op.opname in ("STORE_DEREF", "STORE_GLOBAL")}


def _snapshot(value: Any) -> Any:
    if isinstance(value, np.ndarray) and value.size <= 100_000:
        return value.tobytes()  # it may be changed in place
    return repr(value) if np.isscalar(value) else value


def _same(old: list[Any], new: list[Any]) -> bool:
    return len(old) == len(new) and all(
        a is b or (isinstance(a, bytes | str) and type(a) is type(b) and a == b) for a, b in zip(old, new)
    )
