"""Picking one design from a front. Each function returns `(x, f)`: one row of `result.pareto()`."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from mcbo_jax.engine.result import Result
from mcbo_jax.model import checks

__all__ = ["closest", "knee"]


def knee(result: Result) -> tuple[Any, np.ndarray]:
    """The point where the front bulges most toward the ideal, with each objective scaled to its range.

    A front that does not bulge has no knee. Then this is the point whose worst objective is best.
    """
    x, f = _front(result)
    costs = result._costs(f)
    u = (costs - costs.min(axis=0)) / _ranges(f)
    sums, ends = u.sum(axis=1), np.append(u.argmin(axis=0), u.argmax(axis=0))
    return _row(x, f, sums.argmin() if sums.min() < sums[ends].min() - 0.01 else u.max(axis=1).argmin())


def closest(result: Result, preference: Any) -> tuple[Any, np.ndarray]:
    """The point nearest to the wished-for objective values, with each objective scaled to its range.

    `preference` has a value for each objective, in the user's units and signs, or maps some of their
    names to values. None leaves an objective free.
    """
    x, f = _front(result)
    if isinstance(preference, Mapping):
        for name in preference:
            checks.choice("objective", name, result._labels())
        preference = [preference.get(name) for name in result._labels()]
    target = np.asarray(preference, float)
    if target.shape != f.shape[1:] or np.isinf(target).any() or np.isnan(target).all():
        raise ValueError(
            f"preference is {preference!r} for {f.shape[1]} objectives. Pass a number or None for each."
        )
    return _row(x, f, np.nansum(((f - target) / _ranges(f)) ** 2, axis=1).argmin())


def _front(result: Result) -> tuple[Any, np.ndarray]:
    if not isinstance(result, Result):
        raise TypeError(f"Expected the Result of minimize, got {type(result).__name__}.")
    x, f = result.pareto()
    if not len(f):
        raise ValueError(f"There is no feasible point to pick. {result.message}")
    return x, f


def _ranges(f: np.ndarray) -> np.ndarray:
    ranges = np.ptp(f.astype(float), axis=0)
    return np.where(ranges > 0, ranges, 1)


def _row(x: Any, f: np.ndarray, row: Any) -> tuple[Any, np.ndarray]:
    return jax.tree.map(lambda leaf: leaf[row], x), f[row]
