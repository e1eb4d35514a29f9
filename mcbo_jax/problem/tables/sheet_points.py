"""The variables' columns of a table, as flat points."""

import collections
import functools
from collections.abc import Sequence

import numpy as np

from mcbo_jax.problem.choice import Choice, are_equal
from mcbo_jax.problem.layout import Fixed, Layout
from mcbo_jax.problem.tables.cells import Options, is_blank
from mcbo_jax.problem.tables.columns import column_name, numbered, variable_labels
from mcbo_jax.problem.tables.sheet import Sheet
from mcbo_jax.problem.variables import Variable
from mcbo_jax.xla.tracing import PyTree

_AS_TEXT = "Read the column as text, as with pandas.read_csv(..., dtype=str, keep_default_na=False)"


def read_points(table: Sheet, layout: Layout, rows: np.ndarray) -> list[np.ndarray]:
    if has_bound_labels(table, layout):
        return [_numbers(table, layout.kinds[0], layout.shapes[0], layout.labels[()], rows)]  # type: ignore[arg-type]
    for label, count in collections.Counter(variable_labels(layout)).items():
        if count > 1:
            raise ValueError(
                f"Two variables have the label {label!r}, so {table.name} cannot be read as a table. "
                "Rename one, or pass the points in the form of the variables."
            )
    return [
        _floats(table, kind, shape, column_name("", path) or "x", rows)
        for path, (kind, shape, _) in zip(layout.paths(), layout.leaves())
        if not isinstance(kind, Fixed)
    ]


def _floats(
    table: Sheet, kind: Variable | None, shape: tuple[int, ...], label: str, rows: np.ndarray
) -> np.ndarray:
    """The floats that stand for one variable in these rows."""
    if not isinstance(kind, Choice):
        return _numbers(table, kind, shape, numbered(label, shape), rows)
    if kind.branches:
        return _branches(table, kind, label, rows)
    found = [_options(table, kind, each, rows) for each in numbered(label, shape)]
    return np.array(found, float).reshape(len(found), len(rows)).T


def _numbers(
    table: Sheet, kind: Variable | None, shape: tuple[int, ...], labels: Sequence[str], rows: np.ndarray
) -> np.ndarray:
    values = np.array([table.numbers(each, rows) for each in labels]).T.reshape(len(rows), *shape)
    name = f"The column {labels[0] if labels else ''!r} of {table.name}"
    return np.reshape(values if kind is None else kind.encode(values, name), (len(rows), len(labels)))


@functools.lru_cache(maxsize=16)  # a choice inside an option is read row by row
def _indexed(choice: Choice) -> Options:
    return Options(choice.options)


def _options(table: Sheet, choice: Choice, label: str, rows: np.ndarray) -> Sequence[float] | np.ndarray:
    """The number of the option in each row."""
    if not table.has(label) and choice.table.ndim > 1:  # options that are arrays have several columns
        shape = choice.table.shape[1:]
        values = _numbers(table, None, shape, numbered(label, shape), rows).reshape(len(rows), *shape)
        return np.asarray(choice.encode(values, f"{label!r} in {table.name}"))
    options = _indexed(choice)
    matches = table.matches(label, options, rows)
    for row, found in zip(rows, matches):
        if not found or options.differ(found):
            where = f"{table.name} has {table.need(label)[row]!r} in the column {label!r}"
            raise ValueError(
                f"{where}, which is more than one option: {[choice.options[i] for i in found]!s:.200}. "
                f"{_AS_TEXT}, or give the options texts that differ."
                if found
                else f"{where}, which is no option of {choice!r:.200}. Correct that cell, or drop its row."
            )
    return [found[0] for found in matches]


def _branches(table: Sheet, choice: Choice, label: str, rows: np.ndarray) -> np.ndarray:
    """The floats of a choice whose options hold variables.

    An option fits a row if its constants are there and its variables are filled in. Of several, the one with
    the most filled cells is taken.
    """
    constants: dict[str, dict[int, object]] = collections.defaultdict(dict)  # by column, and then by option
    for number, branch in enumerate(choice.branches):
        for i, (path, leaf) in enumerate(zip(branch.paths, branch.leaves)):
            names = (
                [] if i in branch.places else numbered(column_name(label, path), getattr(leaf, "shape", ()))
            )
            for name, value in zip(names, np.ravel(leaf) if getattr(leaf, "shape", ()) else [leaf]):
                if table.has(name):
                    constants[name][number] = value
    needed = collections.Counter(number for owners in constants.values() for number in owners)
    hits: list[dict[int, list[float]]] = [{} for _ in rows]  # the worth of each option's cells that match
    for name, owners in constants.items():
        numbers, column = list(owners), table.need(name)
        for row, own, found in zip(rows, hits, table.matches(name, Options(list(owners.values())), rows)):
            for number in (numbers[i] for i in found):
                own.setdefault(number, []).append(_worth(owners[number], column[row]))
    free = {number: list[float]() for number in range(len(choice.branches)) if not needed[number]}
    bounds, resting = choice.bounds(), choice.resting(0)
    floats = []
    for row, own in zip(rows, hits):
        candidates = {n: sum(worths) for n, worths in (free | own).items() if len(worths) == needed[n]}
        floats.append(_best_branch(table, choice, label, row, candidates, (*bounds, resting)))
    return np.array(floats).reshape(len(rows), *choice.shape)


def _worth(constant: object, cell: object) -> float:
    """A blank cell tells least. A number that is only near a constant is rather the value of a variable."""
    is_inexact = isinstance(constant, int | float) and isinstance(cell, int | float) and constant != cell
    return 0 if is_blank(cell) else 0.5 if is_inexact else 1


def _best_branch(
    table: Sheet,
    choice: Choice,
    label: str,
    row: int,
    candidates: dict[int, float],
    frame: tuple[PyTree, ...],
) -> np.ndarray:
    """The floats of the option that fits one row best.

    `candidates` are the options whose constants match, with their worth. `frame` holds the choice's lower and
    upper bounds, and its resting point.
    """
    (low, high, resting), error, found = frame, None, []
    for number, worth in sorted(candidates.items()):
        branch, floats = choice.branches[number], np.append(number, resting[1:])
        try:
            for i, place in branch.places.items():
                variable, name = branch.leaves[i], column_name(label, branch.paths[i])
                floats[place] = _floats(table, variable, variable.shape, name, np.array([row]))[0]
        except ValueError as caught:
            error = caught
            continue
        found.append(((bool(((floats >= low) & (floats <= high)).all()), worth + len(branch.places)), floats))
    where = f"The columns of {label!r} in row {row} of {table.name}"
    if not found:
        raise error or ValueError(f"{where} fit no option of {choice!r:.200}. Correct them, or drop the row.")
    best = [floats for rank, floats in found if rank == max(rank for rank, _ in found)]
    if len(best) > 1 and not _are_one_point(choice, np.array(best)):
        raise ValueError(
            f"{where} fit more than one option: {choice.each(np.array(best))!s:.200}. "
            f"{_AS_TEXT}, or add a constant that tells them apart."
        )
    return best[0]


def _are_one_point(choice: Choice, floats: np.ndarray) -> bool:
    """Whether these options give one value, as ranges that overlap do. The constants 1 and 1.0 do not."""
    first, *others = choice.each(floats)
    branches = [choice.branches[int(row[0])] for row in floats]
    constants = {repr([leaf for i, leaf in enumerate(b.leaves) if i not in b.places]) for b in branches}
    if len(constants) > 1 and len({tuple(branch.places) for branch in branches}) == 1:
        return False
    return all(are_equal(first, other) or repr(first) == repr(other) for other in others)


def has_bound_labels(table: Sheet, layout: Layout) -> bool:
    """Whether the bounds are Series, and the table has a column for each of their labels."""
    labels = layout.labels.get(())
    if labels is None or len(labels) != layout.size or not all(map(table.has, labels)):
        return False
    if sorted(labels) == sorted(own := numbered("x", (len(labels),))) and list(labels) != own:
        raise ValueError(
            f"The bounds have the labels {list(labels)!s:.200}, which result.table() uses in another order, "
            f"so the columns of {table.name} could mean either. Sort the bounds, or rename them."
        )
    return True
