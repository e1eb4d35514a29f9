"""Pytrees as named columns."""

import jax
import numpy as np

from mcbo_jax.xla.tracing import PyTree, is_key


def columns_of(tree: PyTree, default: str, lead: int = 1) -> dict[str, np.ndarray]:
    """Each number of a tree over its `lead` first axes, named by its path and index, as in `beam.width_2`."""
    named = {}
    for path, leaf in jax.tree.leaves_with_path(tree):
        if getattr(leaf, "ndim", -1) < lead or is_key(leaf):
            continue
        name = jax.tree_util.keystr(path, simple=True, separator=".") or default
        for index in np.ndindex(leaf.shape[lead:]):
            named["_".join([name, *map(str, index)])] = np.asarray(leaf)[(..., *index)]
    return named


def merged(groups: dict[str, dict[str, np.ndarray]]) -> dict[str, np.ndarray]:
    """One dict. A name that an earlier group has taken gets its own group's name before it."""
    table: dict[str, np.ndarray] = {}
    for group, columns in groups.items():
        table |= {f"{group}_{name}" if name in table else name: column for name, column in columns.items()}
    return table
