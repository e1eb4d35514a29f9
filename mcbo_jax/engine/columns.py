"""Pytrees as named columns."""

import numbers

import jax
import numpy as np

from mcbo_jax.model.records import column_name
from mcbo_jax.xla.tracing import PyTree, is_key


def columns_of(
    tree: PyTree, default: str, lead: int = 1, inner: dict[str, list[str]] | None = None
) -> dict[str, np.ndarray]:
    """Each number of a tree over its `lead` first axes, named by its path and index, as in `beam.width_2`.

    `inner` lists the columns of each choice whose options hold variables.
    """
    named: dict[str, np.ndarray] = {}
    for path, leaf in jax.tree.leaves_with_path(tree):
        if getattr(leaf, "ndim", -1) < lead or is_key(leaf):
            continue
        name = jax.tree_util.keystr(path, simple=True, separator=".") or default
        if inner and name in inner:
            named |= _spread(leaf, name, inner[name])
            continue
        for index in np.ndindex(leaf.shape[lead:]):
            named["_".join([name, *map(str, index)])] = np.asarray(leaf)[(..., *index)]
    return named


def _spread(options: np.ndarray, name: str, labels: list[str]) -> dict[str, np.ndarray]:
    """Where a row's option has no such entry, a column of numbers holds NaN, and any other holds None."""
    cells: dict[str, list[object]] = {label: [None] * len(options) for label in labels}
    for row, option in enumerate(options):
        for path, leaf in jax.tree.leaves_with_path(option):
            for index in np.ndindex(getattr(leaf, "shape", ())):
                label = "_".join([column_name(name, path), *map(str, index)])
                cells.setdefault(label, [None] * len(options))[row] = leaf[index] if index else leaf

    def column(items: list[object]) -> np.ndarray:
        is_numeric = all(isinstance(item, numbers.Real | None) and type(item) is not bool for item in items)
        if not is_numeric:
            return np.fromiter(items, object, len(items))
        return np.array([np.nan if item is None else item for item in items])

    return {label: column(items) for label, items in cells.items()}


def merged(groups: dict[str, dict[str, np.ndarray]]) -> dict[str, np.ndarray]:
    """One dict. A name that an earlier group has taken gets its own group's name before it."""
    table: dict[str, np.ndarray] = {}
    for group, columns in groups.items():
        table |= {f"{group}_{name}" if name in table else name: column for name, column in columns.items()}
    return table
