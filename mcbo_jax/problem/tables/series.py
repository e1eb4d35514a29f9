"""The labels of bounds that are pandas Series, by which other Series and tables are put in order."""

from collections.abc import Mapping, Sequence
from typing import TypeAlias

import jax

from mcbo_jax.problem.checks import plain_name
from mcbo_jax.xla.tracing import PyTree

Labels: TypeAlias = tuple[str, ...]


def labels_of(value: PyTree) -> Labels | None:
    """The index of a Series, unless a label repeats in it."""
    if not (hasattr(value, "iloc") and value.ndim == 1):
        return None
    labels = tuple(map(str, value.index))
    return labels if len(set(labels)) == len(labels) else None


def column_labels(table: PyTree) -> list[PyTree]:
    """Of a data frame, a dict, or a pyarrow table, whose `columns` are the data."""
    if isinstance(table, Mapping):
        return list(table)
    return list(table.column_names if hasattr(type(table), "column_names") else table.columns)


def labels_in(tree: PyTree) -> dict[jax.tree_util.KeyPath, Labels]:
    """The labels of each Series in a pytree, by its path."""
    return {path: found for path, leaf in jax.tree.leaves_with_path(tree) if (found := labels_of(leaf))}


def in_order_of(labels: Labels | None, name: str, value: PyTree, owners: str = "bounds") -> PyTree:
    """A Series, a data frame's columns, or a list of Series, in the order of the labels of `owners`."""
    if (
        labels is not None
        and isinstance(value, list | tuple)
        and any(hasattr(item, "iloc") for item in value)
    ):
        return [in_order_of(labels, name, item, owners) for item in value]
    if labels is None or not hasattr(value, "iloc"):
        return value
    own = list(map(str, value.keys()))
    for spelling in (str, plain_name):
        places = {spelling(label): i for i, label in enumerate(own)}
        if len(own) == len(places) == len(labels) and places.keys() == set(map(spelling, labels)):
            return value.take([places[spelling(label)] for label in labels], axis=value.ndim - 1)
    if len(own) == len(labels) and not (_are_positions(own) or _are_positions(labels)):
        raise ValueError(
            f"{name} has the labels {own!s:.200}, but the {owners} have {list(labels)!s:.200}. "
            "Make them agree, or pass its to_numpy() to go by position."
        )
    return value


def _are_positions(labels: Sequence[str]) -> bool:
    return list(labels) == list(map(str, range(len(labels))))
