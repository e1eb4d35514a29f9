"""The points of a discrete space that a Python objective has given, so that none is paid for twice."""

import itertools
from typing import NamedTuple

import jax
import numpy as np

from mcbo_jax.model.evaluation import Values
from mcbo_jax.model.grid import Grid

_MOST_POINTS, _MOST_BYTES = 2**19, 2**27
_TRIES = 24


class Entries(NamedTuple):
    """A ledger as it is saved: a ring of hashes, in which 0 marks a free place, and their values."""

    hashes: np.ndarray
    values: Values
    written: np.ndarray


class Ledger:
    """Of one run. When it is full, the oldest entry makes room."""

    def __init__(self, grid: Grid, entries: Entries | None = None) -> None:
        self.grid, self.entries = grid, entries and jax.tree.map(np.array, entries)
        hashes = [] if self.entries is None else self.entries.hashes.tolist()
        self.places = {value: place for place, value in enumerate(hashes) if value}
        self._all: tuple[np.ndarray, list[int]] | None = None

    @property
    def is_complete(self) -> bool:
        return len(self.places) >= self.grid.size

    def renewed(self, x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """With each point that is known, or that came in an earlier row, moved to a new one nearby."""
        grid, x, taken = self.grid, x.copy(), set[int]()
        cells = grid.cells(x)
        for row, (cell, value) in enumerate(zip(cells, grid.hashes(cells))):
            if len(self.places) + len(taken) >= grid.size:
                break
            tries = 0
            while value in self.places or value in taken:
                tries += 1
                if tries == _TRIES and grid.size <= 4 * (len(self.places) + len(taken)):
                    cell = self._nearest_new(cell, taken)
                else:  # a walk, which now and then starts again, so as to stay near
                    cell = grid.neighbour(cells[row] if tries in (2, 3, 4, 6, 8, 12) else cell, rng)
                (value,) = grid.hashes(cell[None])
            taken.add(value)
            x[row] = grid.floats(cell, x[row]) if tries else x[row]
        return x

    def _nearest_new(self, cell: np.ndarray, taken: set[int]) -> np.ndarray:
        if self._all is None:
            cells = self.grid.everything()
            self._all = cells, self.grid.hashes(cells)
        new = [value not in self.places and value not in taken for value in self._all[1]]
        cells = self._all[0][new]
        self._all = (cells, list(itertools.compress(self._all[1], new))) if not taken else self._all
        return cells[np.abs(cells - cell).sum(axis=1).argmin()]

    def unknown(self, hashes: list[int]) -> np.ndarray:
        """The first row of each point that has no entry."""
        firsts = {value: row for row, value in reversed(list(enumerate(hashes))) if value not in self.places}
        return np.isin(np.arange(len(hashes)), list(firsts.values()))

    def completed(self, hashes: list[int], paid: np.ndarray, values: Values) -> Values:
        """The values of every row, from those of the rows that were paid for. These are entered."""
        fresh = list(itertools.compress(hashes, paid))
        rows = {value: row for row, value in enumerate(fresh)}
        old = [self.places.get(value, 0) for value in hashes if value not in rows]
        source = iter(range(len(fresh), len(fresh) + len(old)))
        order = [rows[value] if value in rows else next(source) for value in hashes]
        known = self._fitted(values)
        whole = jax.tree.map(
            lambda new, store: np.concatenate([new, store[old]])[order], values, known.values
        )
        self.enter(fresh, values)
        return whole

    def enter(self, hashes: list[int], values: Values) -> None:
        entries = self._fitted(values, len(hashes))
        places = (entries.written + np.arange(len(hashes))) % len(entries.hashes)
        for value, place in zip(hashes, places.tolist()):
            self.places.pop(int(entries.hashes[place]), None)
            self.places[value], entries.hashes[place] = place, value
        for store, leaf in zip(jax.tree.leaves(entries.values), jax.tree.leaves(values)):
            store[places] = leaf
        self.entries = entries._replace(written=entries.written + len(hashes))

    def _fitted(self, values: Values, more: int = 0) -> Entries:
        """The entries, with room for more. If the form of the values has changed, they start afresh."""
        forms = [
            jax.tree.map(lambda leaf: leaf.shape[1:], tree)
            for tree in (values, self.entries and self.entries.values)
        ]
        if self.entries is None or str(jax.tree.leaves(forms[0])) != str(jax.tree.leaves(forms[1])):
            empty = jax.tree.map(lambda leaf: np.zeros((1, *leaf.shape[1:]), leaf.dtype), values)
            self.entries, self.places = Entries(np.zeros(1, np.uint64), empty, np.zeros((), np.int64)), {}
        stores = jax.tree.unflatten(jax.tree.structure(values), jax.tree.leaves(self.entries.values))
        room, row_bytes = len(self.entries.hashes), sum(leaf[0].nbytes for leaf in jax.tree.leaves(stores))
        wanted = min(int(self.entries.written) + more, _MOST_POINTS, _MOST_BYTES // row_bytes)
        extra = max(2 ** (wanted - 1).bit_length() - room, 0) if wanted > room else 0
        grown = jax.tree.map(
            lambda a: np.pad(a, [(0, extra)] + [(0, 0)] * (a.ndim - 1)) if extra else a,
            (self.entries.hashes, stores),
        )
        return self.entries._replace(hashes=grown[0], values=grown[1])
