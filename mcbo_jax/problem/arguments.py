"""The user's `args`: the numbers among them, which are inputs of a program, and the rest."""

from collections.abc import Callable
from typing import TypeAlias

import jax
import numpy as np

from mcbo_jax.xla.dicts import in_key_order, key_order
from mcbo_jax.xla.tracing import AnyArray, PyTree

Arguments: TypeAlias = tuple[PyTree, ...]


def is_number(leaf: object) -> bool:
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind in "biufc"
    return isinstance(leaf, jax.Array | int | float | complex)


def are_plain(args: Arguments) -> bool:
    """Whether they hold only numbers and strings, and so no object that a call may change."""
    return all(is_number(leaf) or isinstance(leaf, str) for leaf in jax.tree.leaves(args))


def is_no_int(leaf: object) -> bool:
    return is_number(leaf) and not isinstance(leaf, int | np.integer | np.bool_)


def split_numbers(
    args: Arguments, is_input: Callable[[object], bool] = is_number
) -> tuple[list[AnyArray], Callable[[list[AnyArray]], Arguments]]:
    """The numbers in a pytree, and a function that puts new ones in their place."""
    (leaves, treedef), order = jax.tree.flatten(args), key_order(args)
    rest = [None if is_input(leaf) else leaf for leaf in leaves]

    def merge(numbers: list[AnyArray]) -> Arguments:
        supply = iter(numbers)
        merged = jax.tree.unflatten(treedef, [next(supply) if leaf is None else leaf for leaf in rest])
        return in_key_order(merged, order)

    return [leaf for leaf in leaves if is_input(leaf)], merge
