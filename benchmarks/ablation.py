"""What each part of AutoMCBO is worth: the IGD without it, over the IGD with it."""

import dataclasses
import multiprocessing
from typing import Any

import moocore
import numpy as np
import suite
from measure import geometric_mean, main

from mcbo_jax import AutoMCBO, minimize
from mcbo_jax.methods.auto.recipe import MOVES, Recipe

NAMES = [
    *("zdt3", "zdt4", "uf1", "uf3", "uf5", "uf6", "uf8", "uf10", "dtlz1", "dtlz3", "dtlz4", "dtlz7"),
    *("dtlz1-m5", "dtlz3-m8", "zdt4-shifted", "zdt1-rotated", "uf1-rotated", "dtlz3-folded"),
]
BUDGETS = (5000, 30_000)
FULL = Recipe()
SHAPE = ("offers", "group", "roaming", "period", "batch", "archive")


@dataclasses.dataclass(frozen=True)
class Variant(AutoMCBO):
    """The recipe's numbers are inputs here, so that most variants share one compilation."""

    numbers: Any = None
    shape: Any = ()

    _sizes = ("shape",)

    @property
    def _recipe(self):
        return Recipe(**self.numbers, **dict(self.shape))

    def _changes(self):
        return {}


def variant(alpha=5.0, lam=1.0, **changes):
    numbers = FULL._replace(**changes)._asdict()
    shape = tuple((name, numbers.pop(name)) for name in SHAPE)
    return Variant(alpha=alpha, lam=lam, numbers=numbers, shape=shape)


def scores(name, method, seeds=32):
    """For each seed: the IGD at each budget, and the last mean distance from the points to the front (GD)."""
    case, result, found = suite.case(name), None, []
    for budget in BUDGETS:
        result = minimize(case.problem, method=method, max_evals=budget, n_runs=seeds, resume=result)
        found.append([case.igd(f) for f in np.asarray(result.fun)])
    return np.array([*found, [moocore.igd(case.front, ref=f) for f in np.asarray(result.fun, float)]])


def with_moves(**changes):
    """The moves, with other numbers in the named ones."""
    return tuple(move._replace(**changes.get(name, {})) for name, move in MOVES.items())


VARIANTS = {
    "nothing (alpha = 5.01, to show the noise)": variant(alpha=5.01),
    "the drift toward the consensus": variant(lam=0.0),
    **{f"the move `{name}`": variant(moves=with_moves(**{name: {"share": 0.0}})) for name in MOVES},
    "shares that follow the gains": variant(adaptation=0.0),
    "more kicks for variables that trade": variant(focus=(0.0, 0.0)),
    "offers to other sub-problems": variant(offers=0),
    "the sum term": variant(augment=0.0),
    "the offset from the ideal point": variant(offset=1e-3),
    "the trade-off limit in dominance": variant(trade=(0.0, 0.0)),
    "roaming weights": variant(roaming=0.0),
    "the archive": variant(archive=False),
}


def summary(name, method):
    """IGD by geometric mean, as a median jumps where half of the runs fail. GD by mean, to show stray points."""
    early, late, gd = scores(name, method)
    return np.array([geometric_mean(early), geometric_mean(late), gd.mean()])


def ratios(name):
    return np.array([summary(name, method) for method in VARIANTS.values()]) / summary(name, variant())


def table():
    """32 seeds, and geometric means over the problems."""
    # A new process for each problem: one cannot hold the memory maps of so many compiled programs.
    with multiprocessing.get_context("spawn").Pool(2, maxtasksperchild=1) as pool:
        by_variant = np.transpose(pool.map(ratios, NAMES, chunksize=1), (1, 2, 0))
    print("| without | IGD at 5,000 | IGD | GD | best IGD | worst IGD | worst GD |\n" + "| --- " * 7 + "|")
    for part, (early, late, gd) in zip(VARIANTS, by_variant):
        cells = [f"{geometric_mean(row):.2f}" for row in (early, late, gd)]
        for row, i in [(late, late.argmin()), (late, late.argmax()), (gd, gd.argmax())]:
            cells.append(f"{row[i]:.{2 if row[i] < 10 else 0}f} {NAMES[i]}")
        print(f"| {part} |", " | ".join(cells), "|")


if __name__ == "__main__":
    main(__doc__, table)
