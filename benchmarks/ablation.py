"""What each part of AutoMCBO is worth: the IGD without it, over the IGD with it."""

import dataclasses
import multiprocessing
from typing import Any

import moocore
import numpy as np
import suite
from mcbo_jax.methods.auto.recipe import SHARES, Recipe
from measure import geometric_mean, main

from mcbo_jax import AutoMCBO, minimize

NAMES = [
    *("zdt3", "zdt4", "uf1", "uf3", "uf5", "uf6", "uf10", "dtlz3", "dtlz4"),
    *("zdt1-rotated", "zdt4-rotated", "dtlz1-rotated", "dtlz3-folded"),
]
BUDGETS, SEEDS = (5000, 30_000), 12
FULL = Recipe()
SHAPE = ("model_points", "scouts", "offers", "roaming", "period")


@dataclasses.dataclass(frozen=True)
class Variant(AutoMCBO):
    """The recipe's numbers are inputs here, so that most variants share one compilation."""

    numbers: Any = None
    shape: int = ()  # of the type that shapes a program

    @property
    def _recipe(self):
        return Recipe(**self.numbers, **dict(self.shape))


def variant(alpha=5.0, lam=1.0, models=None, **changes):
    numbers = FULL._replace(**changes)._asdict()
    shape = tuple((name, numbers.pop(name)) for name in SHAPE)
    return Variant(alpha=alpha, lam=lam, models=models, numbers=numbers, shape=shape)


def scores(name, method):
    """For each seed: the IGD at each budget, and the last mean distance from the points to the front (GD)."""
    case, found = suite.case(name), []
    for budget in BUDGETS:
        result = minimize(case.problem, method=method, max_evals=budget, n_runs=SEEDS)
        found.append([case.igd(f) for f in np.asarray(result.fun)])
    return np.array([*found, [moocore.igd(case.front, ref=f) for f in np.asarray(result.fun, float)]])


def without(move, **changes):
    return variant(shares={**SHARES, move: SHARES[move]._replace(prior=0.0)}, **changes)


VARIANTS = {
    "nothing (alpha = 5.01, to show the noise)": variant(alpha=5.01),
    "the pull toward the consensus of a batch": variant(lam=0.0),
    **{f"the move `{name}`": without(name) for name in ("drift", "difference", "merge", "mutation")},
    "the swarms": without("swarm", promise=0.0),
    "a larger share for the swarms on rugged problems": variant(promise=0.0),
    "the contraction of a wide swarm that is lost": variant(swarm_quench=1.0),
    "shares that follow the gains": variant(adaptation=0.0),
    "more mutations of variables that trade": variant(trading_share=0.0),
    "lengths that paid off": variant(stride_share=0.0),
    "the sum term": variant(augment=(0.0, 0.0)),
    "the trade-off limit in dominance": variant(trade=(0.0, 0.0)),
}


def summary(name, method):
    """IGD by geometric mean, as a median jumps where half of the runs fail. GD by mean, to show stray points."""
    early, late, gd = scores(name, method)
    return np.array([geometric_mean(early), geometric_mean(late), gd.mean()])


def ratios(name):
    return np.array([summary(name, method) for method in VARIANTS.values()]) / summary(name, variant())


def table():
    """Geometric means over the problems."""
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
