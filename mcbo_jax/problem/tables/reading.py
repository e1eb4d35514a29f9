"""Earlier results as people keep them: in tables with named columns, such as those of `Result.table`."""

import collections
import itertools
from collections.abc import Mapping, Sequence

import numpy as np

from mcbo_jax.problem.checks import plain_name
from mcbo_jax.problem.layout import Layout
from mcbo_jax.problem.space import flat_points
from mcbo_jax.problem.tables.cells import Options
from mcbo_jax.problem.tables.columns import branch_labels, free_label, labelled, variable_labels
from mcbo_jax.problem.tables.sheet import Sheet, is_table
from mcbo_jax.problem.tables.sheet_points import has_bound_labels, read_points
from mcbo_jax.xla.tracing import PyTree, is_traced


def read_tables(
    layout: Layout, x0: PyTree, f0: PyTree, names: Sequence[str] | None, noisy: bool
) -> tuple[np.ndarray | None, PyTree]:
    """The flat points of x0 if it is a table with the variables' columns, and f0 with its columns in order.

    Blank rows are dropped from both, and so are rows that repeat another in both.
    """
    if not (is_table(x0) or is_table(f0)):
        return None, f0
    variables = variable_labels(layout)
    expected = [*variables, *layout.labels.get((), ()), *(names or ())]
    points = Sheet("x0", x0, expected) if is_table(x0) else None
    if points is not None and not _names_variables(points, layout, x0):
        points = None
    values = Sheet("f0", f0, expected) if is_table(f0) else None
    labels = None if values is None else _objective_labels(values, names, variables, f0)
    x = None
    if points is not None:
        rows = np.flatnonzero(~points.blank_rows())
        x = np.concatenate([np.empty((len(rows), 0)), *read_points(points, layout, rows)], axis=1)
        if values is not None and labels is not None:
            _align(points, values)
            values.keep(rows if len(values) == len(points) else np.flatnonzero(~values.blank_rows()))
        elif isinstance(f0, np.ndarray | list) and len(f0) == len(points):
            f0 = f0[rows] if isinstance(f0, np.ndarray) else [f0[row] for row in rows]
    if values is not None and labels is not None:
        f0 = _objectives(values, _apart_from_variables(values, labels, names is None, layout, x0, x))
    elif values is not None:
        _apart_from_variables(values, list(map(str, values.labels)), False, layout, x0, x)
    if x is None:
        return None, f0
    if noisy or not (f0 is None or (isinstance(f0, np.ndarray) and len(f0) == len(x))):
        return x, f0
    both = x if f0 is None else np.column_stack([x, f0])
    firsts = list({row.tobytes(): i for i, row in reversed(list(enumerate(both)))}.values())
    return x[sorted(firsts)], None if f0 is None else f0[sorted(firsts)]


def read_told(
    layout: Layout, x: PyTree, values: PyTree, names: Sequence[str] | None
) -> tuple[np.ndarray | None, PyTree]:
    """As `read_tables`, for `Solver.tell`, where a repeated row is not dropped."""
    return read_tables(layout, x, values, names, True) if hasattr(x, "columns") else (None, values)


def _names_variables(table: Sheet, layout: Layout, given: PyTree) -> bool:
    """Whether a table's columns name the variables. If not, it is a pytree of them, or a bare matrix."""
    if isinstance(given, Mapping):
        is_own = set(given) == {getattr(path[0], "key", None) for path in layout.paths() if path}
        if not is_own:
            return True
        try:
            flat = layout.encode("x0", given)
        except (LookupError, ValueError, TypeError):
            return all(shape == () for shape in layout.shapes)
        return flat.shape[-1:] == (layout.size,) and bool(np.isnan(flat).any())
    is_array = layout.paths() == [()] and len(layout.shapes[0]) == 1
    is_named = not is_array or table.has("x_0") or has_bound_labels(table, layout)
    return is_named or len(table.labels) != layout.size


def _objective_labels(
    table: Sheet, names: Sequence[str] | None, variables: list[str], given: PyTree
) -> list[str] | None:
    """The labels of the objectives' columns, or None if the columns go by their position."""
    taken, labels, twins = set(variables), list[str](), collections.defaultdict(list)
    for variable in variables:
        twins[plain_name(variable)].append(variable)
    for name in names or (f"f{k}" for k in itertools.count(1)):
        taken.add(label := free_label(name, "f", taken))  # as `Result.table` writes it
        has_twin = list(map(plain_name, names or ())).count(plain_name(name)) > 1
        is_taken = plain_name(f"f_{name}") in map(plain_name, {*taken, *(names or ())})
        spare = [] if has_twin or is_taken else [f"f_{name}"]
        found = [each for each in dict.fromkeys([label, *spare]) if table.has(each)]
        if len(found) > 1:
            raise ValueError(f"f0 has the columns {found}, and either could be the objective. Drop one.")
        found += [each for each in (name, *twins[plain_name(name)]) if each not in labels and table.has(each)]
        if names is None and not found:
            return labels or None
        labels.append(found[0] if found else label)
    if any(map(table.has, labels)) or len(table.labels) != len(labels):
        return labels
    if hasattr(given, "columns") and any(isinstance(label, str) for label in table.labels):
        raise ValueError(f"f0 has the columns {table.labels}, but names is {names}. Give them those names.")
    return None


def _apart_from_variables(
    table: Sheet, labels: list[str], is_counted: bool, layout: Layout, x0: PyTree, x: np.ndarray | None
) -> list[str]:
    """Check that no objective is read from a column with a variable's label and that variable's values.

    `is_counted` tells that the labels were found by counting f1, f2 and so on, so the last may be a variable.
    """
    clashes = set(map(plain_name, labels)) & set(map(plain_name, variable_labels(layout)))
    if not clashes or is_traced(x0):
        return labels
    x = np.asarray(flat_points(layout, "x0", x0)) if x is None else x
    variables = labelled(layout.decode(x), "x", inner=branch_labels(layout))
    for label in (label for label in labels if plain_name(label) in clashes):
        twins = [(own, column) for own, column in variables if plain_name(own) == plain_name(label)]
        is_own_column = label in table.labels and all(
            own != label and own in table.labels for own, _ in twins
        )
        if is_own_column or not any(table.has(label) and _holds(table, label, column) for _, column in twins):
            continue
        if is_counted and label == labels[-1] and len(labels) > 2:
            return labels[:-1]
        raise ValueError(
            f"The column {label!r} holds a variable, so it cannot hold an objective too. "
            f"Give the objective a column of its own, such as {'f_' + label!r}, or leave f0 out."
        )
    return labels


def _holds(table: Sheet, label: str, values: np.ndarray) -> bool:
    """Whether a column has these values. Most rows suffice, since a point between two steps gets rounded."""
    found = table.matches(label, Options(list(values)), range(len(table)))
    return len(found) == len(values) and 2 * sum(row in rows for row, rows in enumerate(found)) > len(found)


def _objectives(table: Sheet, labels: list[str]) -> np.ndarray:
    return np.column_stack([table.numbers(label, range(len(table)), blank_is_nan=True) for label in labels])


def _align(points: Sheet, values: Sheet) -> None:
    """Match the rows of two parts of one data frame by their index, in case one was sorted."""
    ours, theirs = points.index, values.index
    if ours and theirs and len(set(ours)) == len(ours) == len(theirs) and set(ours) == set(theirs):
        places = {label: row for row, label in enumerate(theirs)}
        values.keep([places[label] for label in ours])
