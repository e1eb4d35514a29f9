"""How the user's variables, an array or a pytree, map to one flat vector."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mcbo_jax.core.types import is_traced


def namespace(*values: Any) -> Any:
    """NumPy for known values, which compiles nothing and keeps float64; JAX for traced ones."""
    return jnp if is_traced(*values) else np


def _is_list_of_numbers(node: Any) -> bool:
    return type(node) in (list, tuple) and all(
        _is_list_of_numbers(item) or np.isscalar(item) or getattr(item, "shape", None) == () for item in node
    )


def as_arrays(name: str, tree: Any) -> Any:
    """Turn each leaf into a float array. A plain list or tuple of numbers counts as one leaf."""

    def convert(leaf: Any) -> Any:
        try:
            if leaf is None:
                raise TypeError
            return namespace(leaf).asarray(leaf, dtype=float)
        except (TypeError, ValueError):
            raise TypeError(
                f"{name} must hold numbers, in an array or a pytree of arrays, but holds {leaf!r}. "
                "For a missing bound, use inf."
            ) from None

    return jax.tree.map(convert, tree, is_leaf=lambda node: node is None or _is_list_of_numbers(node))


@dataclasses.dataclass(frozen=True)
class Layout:
    """The structure of one point, and which entries of its flat vector are integers."""

    treedef: Any
    shapes: tuple[tuple[int, ...], ...]
    integer: tuple[int, ...] = ()

    @classmethod
    def of(cls, point: Any) -> "Layout":
        leaves, treedef = jax.tree.flatten(point)
        return cls(treedef, tuple(leaf.shape for leaf in leaves))

    @property
    def size(self) -> int:
        return sum(math.prod(shape) for shape in self.shapes)

    @property
    def is_integer(self) -> np.ndarray:
        return np.isin(np.arange(self.size), self.integer)

    def paths(self) -> list[Any]:
        """The key path of each leaf."""
        tree = self.treedef.unflatten(range(len(self.shapes)))
        return [path for path, _ in jax.tree.leaves_with_path(tree)]

    def label(self, index: Any) -> str:
        """How the user would write flat entry `index`, such as `['beam'][2]`."""
        for path, shape in zip(self.paths(), self.shapes):
            if index < math.prod(shape):
                inner = [int(i) for i in np.unravel_index(index, shape)]
                return jax.tree_util.keystr(path) + (str(inner) if inner else "")
            index -= math.prod(shape)
        raise IndexError(index)

    def flatten(self, tree: Any) -> Any:
        """Points of this layout as flat vectors; leading axes are kept."""
        leaves = jax.tree.leaves(tree)
        flat = [
            leaf.reshape(*leaf.shape[: leaf.ndim - len(shape)], math.prod(shape))
            for leaf, shape in zip(leaves, self.shapes)
        ]
        return namespace(leaves).concatenate(flat, axis=-1)

    def decode(self, flat: Any) -> Any:
        """Flat vectors as the user sees them. Agents move freely and integers are rounded only here."""
        if self.integer:
            xp = namespace(flat)
            flat = xp.where(self.is_integer, xp.round(flat) + 0.0, flat)
        leaves, start = [], 0
        for shape in self.shapes:
            stop = start + math.prod(shape)
            leaves.append(flat[..., start:stop].reshape(flat.shape[:-1] + shape))
            start = stop
        return self.treedef.unflatten(leaves)
