"""Pytrees as JSON and a list of arrays, with no pickle and no import of the user's classes."""

import collections
import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from mcbo_jax.core.normalization import Frame
from mcbo_jax.core.stopping import Watch
from mcbo_jax.core.types import Points
from mcbo_jax.engine.result import Result
from mcbo_jax.engine.state import State
from mcbo_jax.engine.table import Sweep
from mcbo_jax.methods.auto.method import Memory
from mcbo_jax.methods.auto.neighbourhoods import Chart
from mcbo_jax.methods.mcbo.method import Swarm
from mcbo_jax.storage.migrations import migrated

# The names and fields of these classes are part of the file format.
_OWN: dict[str, Any] = {
    c.__name__: c for c in (Result, Sweep, State, Swarm, Memory, Points, Chart, Frame, Watch)
}


def describe(node: Any, arrays: list[np.ndarray]) -> Any:
    """The JSON for a pytree, whose arrays are appended to `arrays`."""

    def each(children: Any) -> list[Any]:
        return [describe(child, arrays) for child in children]

    if node is None or type(node) in (str, int, bool):
        return node
    kind = type(node).__name__
    if _OWN.get(kind) is type(node):
        names = getattr(node, "_fields", None) or [field.name for field in dataclasses.fields(node)]
        return {"class": kind, "keys": list(names), "items": each(getattr(node, name) for name in names)}
    if type(node) in (list, tuple):
        return {"is": kind, "items": each(node)}
    if jax.tree_util.all_leaves([node]):
        array = np.asarray(node)
        if array.dtype.kind not in "biufc":  # such as bfloat16, which .npz cannot name
            array = array.astype(np.float32)
        arrays.append(array)
        return {"is": "array", "index": len(arrays) - 1}
    pairs = jax.tree.leaves_with_path(node, is_leaf=lambda child: child is not node)
    keys, items = [path[0] for path, _ in pairs], each(child for _, child in pairs)
    if all(isinstance(key, jax.tree_util.DictKey) for key in keys):
        names = [key.key if isinstance(key.key, str | int | float | tuple) else str(key.key) for key in keys]
        return {"is": "dict" if type(node) is dict else "ordered", "keys": names, "items": items}
    if all(isinstance(key, jax.tree_util.GetAttrKey) for key in keys):
        return {"is": "record", "name": kind, "keys": [key.name for key in keys], "items": items}
    return {"is": "tuple", "items": items}


def rebuild(spec: Any, array: Callable[[int], np.ndarray], version: int) -> Any:
    if not isinstance(spec, dict):
        return spec
    if spec.get("is") == "array":
        return array(spec["index"])[()]
    items = [rebuild(item, array, version) for item in spec["items"]]
    if "class" in spec:
        return _OWN[spec["class"]](**migrated(version, spec["class"], dict(zip(spec["keys"], items))))
    if spec["is"] == "record":
        return _record(spec["name"], tuple(spec["keys"]))(*items)
    if "keys" in spec:
        pairs = zip((tuple(key) if isinstance(key, list) else key for key in spec["keys"]), items)
        return dict(pairs) if spec["is"] == "dict" else collections.OrderedDict(pairs)
    return items if spec["is"] == "list" else tuple(items)


@functools.cache
def _record(name: str, keys: tuple[str, ...]) -> Any:
    return collections.namedtuple(name, keys, rename=True)
