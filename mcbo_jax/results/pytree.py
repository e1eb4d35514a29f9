"""Results as pytrees, even where their points are models that hold functions."""

import dataclasses
from collections.abc import Iterable
from typing import Generic, TypeVar

import jax

from mcbo_jax.xla.dicts import in_key_order, key_order
from mcbo_jax.xla.tracing import PyTree

T = TypeVar("T", bound=type)
Value = TypeVar("Value")
STATIC = {"static": True}  # the metadata of a field that is structure


@dataclasses.dataclass(frozen=True)
class Remark(Generic[Value]):
    """A static field that plays no part when JAX compares two structures."""

    value: Value = dataclasses.field(compare=False)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _StaticLeaf:
    """A function or a string in a model, which JAX must not take for an array."""

    value: object


def as_pytree(cls: T) -> T:
    """`register_dataclass`, except that the functions, strings and order of keys in `x` are structure."""
    fields = dataclasses.fields(cls)
    meta, data = ([f.name for f in fields if ("static" in f.metadata) == kind] for kind in (True, False))

    def hidden(leaf: object) -> object:
        return _StaticLeaf(leaf) if callable(leaf) or isinstance(leaf, str) else leaf

    def shown(tree: PyTree) -> PyTree:
        is_code = lambda node: isinstance(node, _StaticLeaf)  # noqa: E731
        return jax.tree.map(lambda node: node.value if is_code(node) else node, tree, is_leaf=is_code)

    def flatten(result: PyTree) -> tuple[list[tuple[object, PyTree]], tuple[object, ...]]:
        has_code = any(hidden(leaf) is not leaf for leaf in jax.tree.leaves(result.x))
        values = {name: getattr(result, name) for name in data}
        if has_code:
            values |= jax.tree.map(hidden, {name: values[name] for name in ("x", "evaluated")})
        pairs = [(jax.tree_util.GetAttrKey(name), values[name]) for name in data]
        static = has_code, key_order(result.x), *(getattr(result, name) for name in meta)
        return pairs, static  # type: ignore[return-value]

    def unflatten(structure: tuple[PyTree, ...], children: Iterable[PyTree]) -> object:
        values, (has_code, order, *static) = dict(zip(data, children)), structure
        if has_code:
            values |= shown({name: values[name] for name in ("x", "evaluated")})
        values |= {name: in_key_order(values[name], order) for name in ("x", "evaluated")}
        return cls(**values, **dict(zip(meta, static)))

    jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)
    return cls
