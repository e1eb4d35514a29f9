"""A user's table, with its columns found by their labels."""

import collections
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from mcbo_jax.problem.checks import plain_name
from mcbo_jax.problem.tables import cells
from mcbo_jax.problem.tables.cells import Options, is_blank
from mcbo_jax.problem.tables.series import column_labels
from mcbo_jax.xla.tracing import PyTree, is_traced


class Sheet:
    """A table whose columns are found whatever their order, their letter case and the spaces around them.

    `expected` are labels that have a purpose, so that their columns are never taken for another.
    """

    def __init__(self, name: str, table: PyTree, expected: Iterable[str]) -> None:
        self.name, self.labels = name, column_labels(table)
        self._expected = set(expected)
        if len(self.labels) == 1 and self.labels[0] not in self._expected:
            _check_is_split(name, str(self.labels[0]))
        self.index = list(table.index) if hasattr(table, "iloc") else None
        given = [
            table.iloc[:, i] if hasattr(table, "iloc") else table[label]
            for i, label in enumerate(self.labels)
        ]
        self.columns = [np.fromiter(np.asarray(column, object), object) for column in given]
        if len({len(column) for column in self.columns}) > 1:
            sizes = {label: len(column) for label, column in zip(self.labels, self.columns)}
            raise ValueError(
                f"The columns of {name} differ in length: {sizes}. Give each a value in every row."
            )
        self._holds_objects = [getattr(column, "dtype", object) == np.dtype(object) for column in given]
        self._is_dict = isinstance(table, Mapping)
        self._places: dict[str, list[int]] = collections.defaultdict(list)
        for i, label in enumerate(self.labels):
            self._places[plain_name(label)].append(i)
        self._manners: dict[int, dict[str, bool]] = {}  # how each column's cells are to be understood
        self._served: dict[int, str] = {}  # the label that each column has been read for

    def __len__(self) -> int:
        return len(self.columns[0]) if self.columns else 0

    def keep(self, rows: Sequence[int] | np.ndarray) -> None:
        self.columns = [column[rows] for column in self.columns]

    def blank_rows(self) -> np.ndarray:
        """Which rows are blank. A column of row numbers, as pandas writes it, does not count."""
        named = [c for label, c in zip(self.labels, self.columns) if not str(label).startswith("Unnamed: ")]
        return np.array([all(is_blank(column[i]) for column in named) for i in range(len(self))], bool)

    def has(self, label: str) -> bool:
        return self._place(label) is not None

    def _place(self, label: str) -> int | None:
        def alike(label: str) -> list[int]:
            return self._places.get(plain_name(label), [])

        found = [i for i in alike(label) if str(self.labels[i]) == label]
        found = found or [i for i in alike(label) if str(self.labels[i]) not in self._expected]
        if not found:
            return None
        twin = f"{self.labels[found[0]]}.1"  # as pandas reads the second of two columns of one name
        if not (self._is_dict or twin in self._expected or alike(f"{label}.0")):
            found += [i for i in alike(twin) if self.labels[i] == twin]
        if any(list(map(str, self.columns[i])) != list(map(str, self.columns[found[0]])) for i in found[1:]):
            raise ValueError(
                f"{self.name} has several columns named {label!r}, which differ. Drop all but one."
            )
        return found[0]

    def matches(self, label: str, options: Options, rows: Iterable[int]) -> list[list[int]]:
        """For each row, the options that its cell may stand for."""
        column, place = self.need(label), self._place(label) or 0
        if place not in self._manners:
            is_typed = self._holds_objects[place] and (self._is_dict or cells.is_typed(column))
            self._manners[place] = {"is_typed": is_typed, "keeps_words": cells.keeps_words(column)}
        return [options.matches(column[row], **self._manners[place]) for row in rows]

    def numbers(self, label: str, rows: Iterable[int], blank_is_nan: bool = False) -> np.ndarray:
        column, values = self.need(label), []
        for row in rows:
            try:
                if is_blank(column[row]) and not blank_is_nan:
                    raise ValueError
                values.append(np.nan if is_blank(column[row]) else float(column[row]))
            except (TypeError, ValueError):
                raise ValueError(
                    f"{self.name} has {column[row]!r} in the column {label!r}, where a number is needed. "
                    "Correct that cell, or drop its row."
                ) from None
        return np.array(values)

    def need(self, label: str) -> np.ndarray:
        if (place := self._place(label)) is None:
            raise ValueError(
                f"{self.name} has no column {label!r}; its columns are {self.labels}. "
                "Name them as result.table() does."
            )
        if (other := self._served.setdefault(place, label)) != label:
            raise ValueError(
                f"The column {self.labels[place]!r} of {self.name} could be {other!r} or {label!r}. "
                "Give each a column of its own, with just that spelling."
            )
        return self.columns[place]


def _check_is_split(name: str, only_label: str) -> None:
    for separator in (each for each in ";\t,|" if each in only_label):
        raise ValueError(
            f"{name} has the single column {only_label!r:.80}, so its file was read with another separator "
            f"than {separator!r}. Read it again, as with pandas.read_csv(path, sep={separator!r})."
        )


def is_table(value: PyTree) -> bool:
    if not isinstance(value, Mapping):
        return hasattr(value, "columns")
    return (
        bool(value)
        and not is_traced(value)
        and all(isinstance(c, list | tuple) or getattr(c, "ndim", 0) == 1 for c in value.values())
    )
