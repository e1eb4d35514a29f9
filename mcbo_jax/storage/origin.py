"""Checksums that tell one request from another. 0 stands for one that is not known.

A run's origin has four: of the problem, of the settings, of `args` at the start, and of `args` when it was
saved. The last two differ if `fun` changes an object in `args`, such as a counter, and either one is taken as
a match. The first two are as in format version 1, so that its files go on.
"""

import dataclasses
import enum
import functools
import os
import types
import zlib
from collections.abc import Iterator, Mapping, Sequence

import jax
import numpy as np

from mcbo_jax.engine.plan import Job
from mcbo_jax.engine.result import Result
from mcbo_jax.methods.settings import changes
from mcbo_jax.model.arguments import Arguments, is_number
from mcbo_jax.model.variables import Choice, Variable
from mcbo_jax.xla.tracing import PyTree, Table, is_key, is_traced

_DEEPEST = 6  # objects within objects
_CODE = (types.FunctionType, types.BuiltinFunctionType, types.MethodType, types.ModuleType, type)
_MACHINERY = (
    "logging",
    "threading",
    "multiprocessing",
    "concurrent",
    "queue",
    "subprocess",
    "distributed",
    "tqdm",
)


def origin_of(job: Job, key: Table) -> np.ndarray:
    if job.traced:
        return np.zeros(4, np.uint32)
    setup, kinds = job.setup, job.layout.kinds
    variables = [
        k.options if isinstance(k, Choice) else getattr(k, "log", "order")
        for k in kinds
        if isinstance(k, Variable)
    ]
    extras = [digest(variables)] * bool(variables) + ["noisy"] * job.problem.noisy
    problem = checksum(
        job.args, "integer", job.layout.integer, "maximize", job.plan.maximize, setup.tolerance, extras
    )
    method = jax.tree.map(lambda leaf: np.asarray(leaf, job.plan.facts.dtype), job.method)
    settings = checksum(changes(method), setup.x0, setup.weights, key, setup.f0, job.prefer)
    return np.array([problem, settings, *[digest(job.args)] * 2], np.uint32)


def as_of_now(result: Result, args: Arguments) -> Result:
    """With the checksum of `args` as they are now."""
    if result.state is None or _cannot_change(args):
        return result
    origin = np.array(result.state.args_origin)
    origin[..., 1] = digest(args)
    return dataclasses.replace(result, state=result.state.replace(args_origin=origin))


def has_other_args(known: Sequence[int] | np.ndarray, now: int) -> bool:
    return bool(now and any(known) and now not in known)


def checksum(*trees: PyTree) -> int:
    """Of the numbers and strings in pytrees. Large arrays are sampled."""
    if is_traced(trees):
        return 0
    crc = 0
    for leaf in jax.tree.leaves(trees):
        leaf = jax.random.key_data(leaf) if is_key(leaf) else leaf
        if is_number(leaf):
            values = (
                np.ravel(leaf)[:: 1 + np.size(leaf) // 2**16] if np.size(leaf) < 2**24 else np.shape(leaf)
            )
            with np.errstate(over="ignore"):
                crc = zlib.crc32(np.real(values).astype("<f4").tobytes(), crc)
        elif isinstance(leaf, str):
            crc = zlib.crc32(leaf.encode(), crc)
    return crc or 1


def digest(value: object) -> int:
    """Of all the data in an object of any type."""
    crc = 0
    for piece in _pieces(value, _DEEPEST, set()):
        crc = zlib.crc32(piece, crc)  # type: ignore[arg-type]
    return crc or 1


def _cannot_change(args: Arguments) -> bool:
    """Changing a bare array in place is changing the problem."""
    return all(is_number(leaf) or isinstance(leaf, str) for leaf in jax.tree.leaves(args))


def _pieces(value: PyTree, depth: int, within: set[int]) -> Iterator[bytes | np.ndarray]:
    if id(value) in within or depth < 0 or type(value).__module__.split(".")[0] in _MACHINERY:
        return
    if is_number(value) and getattr(value, "is_fully_addressable", True):
        array = np.asarray(jax.random.key_data(value) if is_key(value) else value)
        if array.dtype != object:
            yield str(array.shape).encode()
            yield (
                np.ascontiguousarray(array if array.ndim else array.astype(complex))
                .reshape(-1)
                .view(np.uint8)
            )
            return
    if isinstance(value, bytes | bytearray):
        yield bytes(value)
    elif isinstance(value, _CODE):
        yield getattr(value, "__qualname__", value.__name__).encode()
    elif (
        value is None
        or isinstance(value, str | int | range | enum.Enum | os.PathLike | np.generic)
        or type(value).__module__ in ("datetime", "decimal", "fractions")
        or type(value).__name__
        in (
            "Timestamp",
            "Timedelta",
        )
    ):
        yield str(value).encode()
    else:
        is_container = isinstance(value, Mapping | list | tuple | set | frozenset)
        for part in _parts(value):
            yield from _pieces(part, depth - (not is_container), within | {id(value)})


def _parts(value: PyTree) -> Sequence[object]:
    if isinstance(value, Mapping):
        return sorted(((key, value[key]) for key in value), key=lambda pair: str(pair[0]))
    if isinstance(value, set | frozenset):
        return sorted(map(digest, value))
    if isinstance(value, list | tuple):
        return value
    if isinstance(value, np.ndarray):
        return value.ravel().tolist()
    if hasattr(value, "columns") and hasattr(value, "to_numpy"):  # a table of pandas or polars
        columns = value.items() if hasattr(value, "items") else zip(value.columns, value)
        return [
            *((str(name), np.asarray(column)) for name, column in columns),
            np.asarray(getattr(value, "index", 0)),
        ]
    if hasattr(value, "tocoo"):
        return value.tocoo().data, value.tocoo().coords
    if hasattr(value, "__array__") and not isinstance(value, jax.Array):
        index = getattr(value, "index", None)
        return np.asarray(value), None if callable(index) else np.asarray(index)
    slots = [name for cls in type(value).__mro__ for name in getattr(cls, "__slots__", ())]
    attributes = {name: getattr(value, name, None) for name in slots if not name.startswith("__")}
    held = [
        getattr(value, name) for name in ("func", "args", "keywords") if isinstance(value, functools.partial)
    ]
    return type(value).__name__, attributes | dict(getattr(value, "__dict__", {})), held
