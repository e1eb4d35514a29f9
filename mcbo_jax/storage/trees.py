"""Pytrees as JSON and a list of arrays, with no pickle and no import of the user's classes."""

import collections
import functools
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import numpy as np

from mcbo_jax.results.pytree import Remark
from mcbo_jax.storage.migrations import migrated
from mcbo_jax.storage.schema import OPERATOR_STATES, RECORDS, fields_of
from mcbo_jax.xla.tracing import PyTree, is_key

Json: TypeAlias = Any
_KINDS = {record.cls: kind for kind, record in RECORDS.items()}


def as_json(node: PyTree, arrays: list[np.ndarray]) -> Json:
    """The JSON for a pytree, whose arrays are appended to `arrays`."""

    def each(children: PyTree) -> list[Json]:
        return [as_json(child, arrays) for child in children]

    if node is None or type(node) in (str, int, bool, float):
        return node
    if type(node) in _KINDS:
        record = RECORDS[kind := _KINDS[type(node)]]
        return {"class": kind, "keys": list(record.attributes), "items": each(fields_of(record, node))}
    if type(node) in (list, tuple):
        return {"is": type(node).__name__, "items": each(node)}
    if type(node) is Remark:
        return as_json(node.value, arrays)
    if jax.tree_util.all_leaves([node]):
        return _leaf(node, arrays)
    pairs = jax.tree.leaves_with_path(node, is_leaf=lambda child: child is not node)
    if type(node) is dict:  # in its own order
        pairs = [((jax.tree_util.DictKey(key),), child) for key, child in node.items()]
    keys, items = [path[0] for path, _ in pairs], each(child for _, child in pairs)
    if all(isinstance(key, jax.tree_util.DictKey) for key in keys):
        names = [key.key if isinstance(key.key, str | int | float | tuple) else str(key.key) for key in keys]
        return {"is": "dict" if type(node) is dict else "ordered", "keys": names, "items": items}
    if all(isinstance(key, jax.tree_util.GetAttrKey) for key in keys):
        names = [key.name for key in keys]
        return {"is": "record", "name": type(node).__name__, "keys": names, "items": items}
    return {"is": "tuple", "items": items}


def _leaf(leaf: PyTree, arrays: list[np.ndarray]) -> Json:
    if is_key(leaf):
        data = _leaf(jax.random.key_data(leaf), arrays)
        return {"is": "key", "name": str(jax.random.key_impl(leaf)), "items": [data]}
    if not isinstance(leaf, np.ndarray | np.generic | jax.Array | int | float | complex):
        # Code, or an object: its name is all that is kept.
        return getattr(leaf, "__qualname__", None) or str(leaf)
    array = np.asarray(leaf)
    if array.dtype == object:  # the options of a Choice, each distinct one once
        options = {id(option): option for option in array.flat}
        places = dict(zip(options, range(len(options))))
        index = np.array([places[id(option)] for option in array.flat], np.int32).reshape(array.shape)
        items = [_leaf(index, arrays), *(as_json(option, arrays) for option in options.values())]
        return {"is": "options", "items": items}
    arrays.append(array if array.dtype.kind in "biufcU" else array.astype(np.float32))  # .npz has no bfloat16
    return {"is": "array", "index": len(arrays) - 1}


def from_json(spec: Json, array: Callable[[int], np.ndarray], version: int) -> PyTree:
    if not isinstance(spec, dict):
        if isinstance(spec, list):
            raise TypeError("a bare list")
        return spec
    if spec.get("is") == "array":
        return array(spec["index"])[()]
    items = [from_json(item, array, version) for item in spec["items"]]
    if "class" in spec:
        return migrated(spec["class"], dict(zip(spec["keys"], items, strict=True)), version)
    match spec["is"]:
        case "list" | "tuple":
            return items if spec["is"] == "list" else tuple(items)
        case "dict" | "ordered":
            keys = (tuple(key) if isinstance(key, list) else key for key in spec["keys"])
            pairs = zip(keys, items, strict=True)
            return dict(pairs) if spec["is"] == "dict" else collections.OrderedDict(pairs)
        case "record":
            return _record(spec["name"], tuple(spec["keys"]))(*items)
        case "options":
            return np.fromiter(items[1:], object, len(items) - 1)[items[0]]
        case "key":
            return jax.random.wrap_key_data(items[0], impl=spec["name"])
    raise KeyError(spec["is"])


@functools.lru_cache(maxsize=256)
def _record(name: str, keys: tuple[str, ...]) -> Callable[..., tuple]:
    if (name, keys) in OPERATOR_STATES:
        return OPERATOR_STATES[name, keys]
    return collections.namedtuple(name if name.isidentifier() else "Record", keys, rename=True)
