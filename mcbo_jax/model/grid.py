"""Spaces without real variables."""

import itertools
import math

import numpy as np

from mcbo_jax.core.types import Box
from mcbo_jax.model.layout import Layout
from mcbo_jax.model.variables import Integer, Permutation


class Grid:
    """A space without real variables, whose points are vectors of integers."""

    def __init__(self, layout: Layout, box: Box) -> None:
        self.layout, self.orders = layout, layout.discrete.permutations
        self.lower, self.upper = (
            self.cells(np.asarray(bound, float)[None], rank=False)[0] for bound in box[:2]
        )
        ordered = np.isin(np.arange(layout.size), layout.entries(lambda kind: isinstance(kind, Permutation)))
        self.plain = np.flatnonzero(~ordered)
        self.free = np.flatnonzero(self.lower < self.upper)
        self.is_choice = np.isin(np.arange(layout.size), layout.discrete.choices)
        counts = [int(n) + 1 for n in (self.upper - self.lower)[self.plain]]
        self.size = math.prod(counts) * math.prod(math.factorial(n) for _, n in self.orders)
        self._salt = np.random.RandomState(0).randint(0, 2**64, layout.size, np.uint64)

    @staticmethod
    def covers(layout: Layout, box: Box) -> bool:
        fixed = np.asarray(box.lower) == np.asarray(box.upper)
        return bool((~layout.is_real | fixed).all() and not layout.is_real.all())

    def cells(self, x: np.ndarray, rank: bool = True) -> np.ndarray:
        cells = np.round(np.clip(x, -(2.0**61), 2.0**61))
        for kind, shape, place in self.layout.parts():
            if isinstance(kind, Integer) or (rank and isinstance(kind, Permutation)):
                cells[:, place] = kind.decode(x[:, place].reshape(len(x), *shape)).reshape(len(x), -1)
        return cells.astype(np.int64)

    def floats(self, cells: np.ndarray, like: np.ndarray) -> np.ndarray:
        """The inverse of `cells`. Fixed real variables come from `like`."""
        x = np.where(self.layout.is_real, like, cells)
        for kind, _, place in self.layout.parts():
            if isinstance(kind, Integer) and kind.log:
                x[place] = np.log(x[place])
        return x

    def hashes(self, cells: np.ndarray) -> list[int]:
        mixed = (cells.astype(np.uint64) + self._salt) * np.uint64(0x9E3779B97F4A7C15)
        mixed = (mixed ^ (mixed >> np.uint64(31))) * np.uint64(0xBF58476D1CE4E5B9)
        return ((mixed ^ (mixed >> np.uint64(29))).sum(axis=1) | np.uint64(1)).tolist()

    def neighbour(self, cell: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """With one small change: a step of an integer, another option, or a reversal within an order."""
        cell, i = cell.copy(), self.free[rng.integers(len(self.free))]
        low, high = self.lower[i], self.upper[i]
        for start, n in self.orders:
            if start <= i < start + n:
                first, last = sorted([i, start + (i - start + rng.integers(1, n)) % n])
                cell[first : last + 1] = cell[first : last + 1][::-1].copy()
                return cell
        if self.is_choice[i]:
            cell[i] = (cell[i] + rng.integers(1, high + 1)) % (high + 1)
        else:
            cell[i] += 1 if cell[i] == low else -1 if cell[i] == high else 2 * rng.integers(2) - 1
        return cell

    def everything(self) -> np.ndarray:
        parts: list[list[tuple[int, ...]]] = [
            [(k,) for k in range(self.lower[i], self.upper[i] + 1)] for i in self.plain
        ]
        parts += [list(itertools.permutations(range(n))) for _, n in self.orders]
        places = [*self.plain, *(i for start, n in self.orders for i in range(start, start + n))]
        return np.array([sum(row, ()) for row in itertools.product(*parts)], np.int64)[:, np.argsort(places)]
