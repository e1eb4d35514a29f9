"""Swapping a proposal that is known already, or that `allowed=` forbids, for a point nearby."""

import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from mcbo_jax.host.domain import Domain
from mcbo_jax.host.ledger import MOST_FAILURES, Ledger
from mcbo_jax.problem.rules import NOTHING_ALLOWED

_WALK, _SAMPLES, _MOST_LISTED = 24, 100_000, 200_000
_CLOSER = 3000  # tries near allowed points, where random ones are hardly ever allowed
_MOST_KNOWN = 300  # after so many allowed points that are not new, the search gives up


class Seeds(NamedTuple):
    """A trial's random numbers depend on the run and on its own place, so an interrupted run repeats them."""

    key: np.ndarray
    steps: np.ndarray
    rows: np.ndarray

    def for_step(self) -> np.random.Generator:
        return np.random.default_rng([*self.key.tolist(), int(self.steps[0])])

    def for_trial(self, i: int) -> np.random.Generator:
        return np.random.default_rng([*self.key.tolist(), int(self.steps[i]), int(self.rows[i])])


class Known(NamedTuple):
    """The points that must not be proposed again."""

    ledger: Ledger
    pending: np.ndarray  # their hashes

    def repeats(self, hashes: np.ndarray) -> np.ndarray:
        """Which points are known, or also stand in an earlier row."""
        found = np.ones(len(self.pending) + len(hashes), bool)
        found[np.unique(np.concatenate([self.pending, hashes]), return_index=True)[1]] = False
        return found[len(self.pending) :] | (self.ledger.places(hashes) >= 0)


class Resampler:
    """It finds new and allowed points in a space. `is_allowed` takes one flat point."""

    def __init__(self, domain: Domain, is_allowed: Callable[[np.ndarray], bool] | None) -> None:
        self.domain, self.is_allowed = domain, is_allowed
        self._listed: tuple[np.ndarray, np.ndarray] | None = None  # all the allowed points, and their hashes

    @property
    def may_miss_points(self) -> bool:
        """Whether there may be new points even though none was found."""
        return self.is_allowed is not None and self.domain.size > _MOST_LISTED

    def cleared(
        self,
        x: np.ndarray,
        seeds: Seeds,
        known: Known | None,
        anchors: Callable[[], np.ndarray],
        or_repeats: bool,
    ) -> tuple[np.ndarray, bool]:
        """The points, each new and allowed, and whether the space is used up.

        `known` is None if repeats are fine. Once the space is used up, the remaining points are left out, or
        with `or_repeats` are only allowed.
        """
        hashes, is_allowed = self.domain.hashes(x), self.is_allowed or (lambda _: True)
        is_plain = self.is_allowed is None and self.domain.is_continuous.all()
        if known is not None and is_plain:  # the usual case
            if not (repeats := known.repeats(hashes)).any():
                return x, False
            draws = seeds.for_step().random((seeds.rows.max() + 1, 3))[seeds.rows[repeats]]
            x[repeats] = self._nudged(x[repeats], draws)
            hashes[repeats] = self.domain.hashes(x[repeats])
            if not known.repeats(hashes).any():
                return x, False
        ledger = Ledger.empty() if known is None else known.ledger
        taken = set() if known is None else set(known.pending.tolist())
        is_exhausted = False
        for i, is_old in enumerate((ledger.places(hashes) >= 0).tolist()):
            fits = is_allowed(x[i])
            if is_old or int(hashes[i]) in taken or not fits:
                near, rng = x[:0] if self.is_allowed is None else anchors(), seeds.for_trial(i)
                new = None if is_exhausted else self._renewed(x[i], near, x[:i], ledger, taken, rng)
                if is_exhausted := new is None:
                    if not (len(ledger.words) or taken):
                        raise ValueError(NOTHING_ALLOWED)
                    if not or_repeats:
                        return x[:i], True
                    new = None if fits else self._renewed(x[i], near, x[:i], Ledger.empty(), set(), rng)
                x[i] = x[i] if new is None else new
                hashes[i] = self.domain.hashes(x[i : i + 1])[0]
            if known is not None:
                taken.add(int(hashes[i]))
        return x, is_exhausted

    def _nudged(self, x: np.ndarray, uniform: np.ndarray) -> np.ndarray:
        """Many points of real variables at once, each moved in one variable, from three uniform draws."""
        x, box, rows = x.copy(), self.domain.box, np.arange(len(x))
        i = (uniform[:, 0] * x.shape[1]).astype(int)
        step = (box.sample_upper - box.sample_lower)[i] * (uniform[:, 1] - 0.5) * 0.01 ** uniform[:, 2]
        fits = (box.lower[i] <= x[rows, i] + step) & (x[rows, i] + step <= box.upper[i])
        x[rows, i] = np.clip(x[rows, i] + np.where(fits, step, -step), box.lower[i], box.upper[i])
        return x

    def _renewed(
        self,
        x: np.ndarray,
        anchors: np.ndarray,
        found: np.ndarray,
        ledger: Ledger,
        taken: set[int],
        rng: np.random.Generator,
    ) -> np.ndarray | None:
        """An allowed point that is neither in the ledger nor taken, or None if none is found.

        `anchors` are the agents, and `found` the points that were cleared before this one. Once a finite
        space is used up, its failures are tried again.
        """

        def is_new(point: np.ndarray) -> bool:
            hashes = self.domain.hashes(point[None])
            return int(hashes[0]) not in taken and ledger.places(hashes)[0] < 0

        is_allowed = self.is_allowed or (lambda _: True)
        if len(ledger.words) < self.domain.size and len(self.domain.free):
            nearby = self._walk(x, rng) if is_allowed(x) else self._retreat(x, anchors, rng)
            anywhere = (point for _ in range(_SAMPLES // 100) for point in self.domain.sample(100, rng))
            if self.domain.size <= _MOST_LISTED:
                tries = [nearby, itertools.islice(anywhere, 100)]
            else:
                closer = self._ever_closer(np.concatenate([anchors, found]), rng)
                tries = [nearby, itertools.islice(anywhere, 1000), closer, anywhere]
            points = filter(is_allowed, itertools.chain(*tries))
            if (point := next(filter(is_new, itertools.islice(points, _MOST_KNOWN)), None)) is not None:
                return point
        return self._nearest_left(x, ledger, taken) if self.domain.size <= _MOST_LISTED else None

    def _walk(self, x: np.ndarray, rng: np.random.Generator) -> Iterator[np.ndarray]:
        """Yield the points of a random walk from x, which now and then starts again so as to stay near."""
        point = x
        for tries in range(_WALK):
            yield (point := self.domain.neighbour(x if tries in (1, 2, 3, 5, 7, 11) else point, rng))

    def _retreat(self, x: np.ndarray, anchors: np.ndarray, rng: np.random.Generator) -> Iterator[np.ndarray]:
        """Yield points toward the nearest anchor, so that the search can follow the allowed set's edge."""
        if not len(anchors):
            return
        anchor = anchors[self._distances(anchors, x).argmin()]
        is_ordered = ~np.isin(np.arange(len(x)), self.domain.kinds._replace(integers=()).entries)
        for share in 0.6 ** np.arange(1, 7):
            yield np.where(is_ordered, anchor + share * (x - anchor), x if share > 0.3 else anchor)
        yield from self._walk(anchor, rng)

    def _ever_closer(self, anchors: np.ndarray, rng: np.random.Generator) -> Iterator[np.ndarray]:
        """Yield small changes of allowed points, and points between two of them, by steps that shrink."""
        for k in range(_CLOSER if len(anchors) and self.is_allowed is not None else 0):
            anchor, other = anchors[rng.integers(len(anchors), size=2)]
            is_between = k % 3 == 2 and self.domain.is_continuous.any()
            target = (
                np.where(self.domain.is_continuous, other, anchor)
                if is_between
                else self.domain.neighbour(anchor, rng)
            )
            share = rng.uniform(0.1, 1) * 1e-12 ** (rng.random() * k / _CLOSER)
            yield np.where(self.domain.is_continuous, anchor + share * (target - anchor), target)

    def _distances(self, points: np.ndarray, x: np.ndarray) -> np.ndarray:
        return (np.abs(points - x) / self.domain.box.widths).sum(axis=1)

    def _nearest_left(self, x: np.ndarray, ledger: Ledger, taken: set[int]) -> np.ndarray | None:
        if self._listed is None:
            points = self.domain.everything()
            points = points if self.is_allowed is None else points[list(map(self.is_allowed, points))]
            self._listed = points, self.domain.hashes(points)
        points, hashes = self._listed
        rows = ledger.places(hashes)
        failures = np.append(np.where(ledger.failures > 0, ledger.failures, MOST_FAILURES), np.int32(0))[rows]
        failures[np.isin(hashes, np.fromiter(taken, np.uint64))] = MOST_FAILURES
        if failures.min(initial=MOST_FAILURES) >= MOST_FAILURES:
            return None
        left = points[failures == failures.min()]
        return left[self._distances(left, x).argmin()]
