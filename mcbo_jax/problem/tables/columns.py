"""Pytrees as labelled columns. The reader of tables finds its columns by the same labels."""

import collections
import numbers
import warnings
from collections.abc import Container, Iterable, Iterator, Mapping, Sequence

import jax
import numpy as np

from mcbo_jax.problem.checks import plain_name
from mcbo_jax.problem.choice import Choice
from mcbo_jax.problem.layout import Fixed, Layout
from mcbo_jax.xla.dicts import leaves_in_key_order
from mcbo_jax.xla.tracing import PyTree, is_key


def column_name(prefix: str, path: jax.tree_util.KeyPath) -> str:
    return ".".join(filter(None, [prefix, jax.tree_util.keystr(path, simple=True, separator=".")]))


def numbered(label: str, shape: tuple[int, ...]) -> list[str]:
    return ["_".join([label, *map(str, index)]) for index in np.ndindex(shape)]


def variable_labels(layout: Layout) -> list[str]:
    """The labels of the variables' columns. One that two variables share stands twice."""
    labels, inner = [], branch_labels(layout)
    for path, (kind, shape, _) in zip(layout.paths(), layout.leaves()):
        name = column_name("", path) or "x"
        if isinstance(kind, Choice):
            labels += inner[name] if kind.branches else numbered(name, shape + kind.table.shape[1:])
        elif not isinstance(kind, Fixed):
            labels += numbered(name, shape)
    return labels


def branch_labels(layout: Layout) -> dict[str, list[str]]:
    """For each choice whose options hold variables, the labels of its columns."""
    return {
        name: list(dict.fromkeys(_within(kind, name)))
        for path, kind in zip(layout.paths(), layout.kinds)
        if isinstance(kind, Choice) and kind.branches and (name := column_name("", path) or "x")
    }


def _within(kind: object, name: str) -> Iterator[str]:
    if isinstance(kind, Choice) and kind.branches:
        for branch in kind.branches:
            for path, leaf in zip(branch.paths, branch.leaves):
                yield from _within(leaf, column_name(name, path))
    else:
        yield from numbered(name, getattr(kind, "shape", ()))


def labelled(
    tree: PyTree, default: str, lead: int = 1, inner: dict[str, list[str]] | None = None
) -> list[tuple[str, np.ndarray]]:
    """Each number of a tree over its `lead` first axes, labelled by its path and index, as in `beam.width_2`.

    `inner` is what `branch_labels` gives.
    """
    columns: list[tuple[str, np.ndarray]] = []
    for path, leaf in leaves_in_key_order(tree):
        if getattr(leaf, "ndim", -1) < lead or is_key(leaf):
            continue
        name, array = column_name("", path) or default, np.asarray(leaf)
        if inner and name in inner and array.dtype == object:
            columns += _spread(array, name, inner[name]).items()
        else:
            shape = array.shape[lead:]
            columns += zip(numbered(name, shape), (array[(..., *index)] for index in np.ndindex(shape)))
    return columns


def columns_of(
    tree: PyTree, default: str, lead: int = 1, inner: dict[str, list[str]] | None = None
) -> dict[str, np.ndarray]:
    """The columns of `labelled`, as a dict."""
    return merged({default: labelled(tree, default, lead, inner)})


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


def merged(groups: Mapping[str, Iterable[tuple[str, np.ndarray]]]) -> dict[str, np.ndarray]:
    """One dict of all the groups' columns."""
    table: dict[str, np.ndarray] = {}
    for group, columns in groups.items():
        for label, column in columns:
            table[free_label(label, group, table)] = column
    return table


def free_label(label: str, group: str, taken: Container[str]) -> str:
    """A label that is taken already gets its group's name before it."""
    while label in taken:
        label = f"{group}_{label}"
    return label


def warn_of_clashes(groups: Mapping[str, Sequence[tuple[str, np.ndarray]]], has_names: bool) -> None:
    """Warn of labels that would let a reader of the table mistake one column for another."""
    labels = [label for group in ("x", "f") for label, _ in groups[group]]
    counts = collections.Counter(map(plain_name, labels))
    clashes = [label for label in labels if counts[plain_name(label)] > 1]
    if not has_names:  # this would be read as one more objective
        clashes += [label for label, _ in groups["aux"] if plain_name(label) == f"f{len(groups['f']) + 1}"]
    if clashes:
        warnings.warn(
            f"The labels {clashes!s:.200} clash with others in the table, if only by letter case. "
            'One that is taken gets "x_" or "f_" before it. Rename a variable, or pass other names=.',
            stacklevel=3,
        )
