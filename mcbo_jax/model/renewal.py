"""Swapping a proposal that is known already, or that `allowed=` forbids, for a point nearby."""

import itertools
from collections.abc import Callable, Iterator

import numpy as np

from mcbo_jax.model.grid import Grid
from mcbo_jax.model.ledger import Ledger

_WALK, _SAMPLES, _MOST_LISTED = 24, 100_000, 200_000
_MOST_KNOWN = 300  # after so many allowed points that are not new, the search gives up
_MOST_FAILURES = 3  # of one point, before it is given up


class Renewal:
    """`is_allowed` takes one flat point."""

    def __init__(self, grid: Grid, is_allowed: Callable[[np.ndarray], bool] | None) -> None:
        self.grid, self.is_allowed = grid, is_allowed
        self._listed: tuple[np.ndarray, np.ndarray] | None = None  # all the allowed points, and their hashes

    def renewed(
        self, x: np.ndarray, anchors: np.ndarray, ledger: Ledger, taken: set[int], rng: np.random.Generator
    ) -> np.ndarray | None:
        """An allowed point that is neither in the ledger nor taken, or None if none is found.

        `anchors` are allowed points. Once a finite space is used up, its failures are tried again.
        """

        def is_new(point: np.ndarray) -> bool:
            hashes = self.grid.hashes(point[None])
            return int(hashes[0]) not in taken and ledger.places(hashes)[0] < 0

        is_allowed = self.is_allowed or (lambda _: True)
        if len(ledger.words) < self.grid.size and len(self.grid.free):
            nearby = self._walk(x, rng) if is_allowed(x) else self._retreat(x, anchors, rng)
            tries = 100 if self.grid.size <= _MOST_LISTED else _SAMPLES
            anywhere = (point for _ in range(tries // 100) for point in self.grid.sample(100, rng))
            points = filter(is_allowed, itertools.chain(nearby, anywhere))
            if (point := next(filter(is_new, itertools.islice(points, _MOST_KNOWN)), None)) is not None:
                return point
        return self._nearest_left(x, ledger, taken) if self.grid.size <= _MOST_LISTED else None

    def _walk(self, x: np.ndarray, rng: np.random.Generator) -> Iterator[np.ndarray]:
        """It now and then starts again, so as to stay near."""
        point = x
        for tries in range(_WALK):
            yield (point := self.grid.neighbour(x if tries in (1, 2, 3, 5, 7, 11) else point, rng))

    def _retreat(self, x: np.ndarray, anchors: np.ndarray, rng: np.random.Generator) -> Iterator[np.ndarray]:
        """Toward the nearest anchor, so that the search can follow the edge of what is allowed."""
        if not len(anchors):
            return
        anchor = anchors[self._distances(anchors, x).argmin()]
        is_ordered = ~np.isin(np.arange(len(x)), self.grid.kinds._replace(integers=()).entries)
        for share in 0.6 ** np.arange(1, 7):
            yield np.where(is_ordered, anchor + share * (x - anchor), x if share > 0.3 else anchor)
        yield from self._walk(anchor, rng)

    def _distances(self, points: np.ndarray, x: np.ndarray) -> np.ndarray:
        widths = self.grid.box.sample_upper - self.grid.box.sample_lower
        return (np.abs(points - x) / np.where(widths > 0, widths, 1)).sum(axis=1)

    def _nearest_left(self, x: np.ndarray, ledger: Ledger, taken: set[int]) -> np.ndarray | None:
        if self._listed is None:
            points = self.grid.everything()
            points = points if self.is_allowed is None else points[list(map(self.is_allowed, points))]
            self._listed = points, self.grid.hashes(points)
        points, hashes = self._listed
        rows = ledger.places(hashes)
        failures = np.append(np.where(ledger.failures > 0, ledger.failures, _MOST_FAILURES), 0)[rows]
        failures[np.isin(hashes, np.fromiter(taken, np.uint64))] = _MOST_FAILURES
        if failures.min(initial=_MOST_FAILURES) >= _MOST_FAILURES:
            return None
        left = points[failures == failures.min()]
        return left[self._distances(left, x).argmin()]
