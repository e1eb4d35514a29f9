"""What each part of AutoMCBO is worth: the IGD without it, over the IGD with it."""

import dataclasses
from typing import Any

import numpy as np
import suite
from measure import geometric_mean, main

from mcbo_jax import AutoMCBO, minimize
from mcbo_jax.methods.recipe import MOVES, Recipe

NAMES = ["zdt3", "zdt4", "uf1", "uf3", "uf4", "uf6", "uf7", "uf8", "dtlz1", "dtlz3", "dtlz4", "dtlz7"]
FULL = Recipe()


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


def variant(lam=1.0, **changes):
    numbers = FULL._replace(**changes)._asdict()
    shape = tuple((name, numbers.pop(name)) for name in ("roaming", "period", "batch", "archive"))
    return Variant(lam=lam, numbers=numbers, shape=shape)


VARIANTS = {
    "the drift toward the consensus": variant(lam=0.0),
    **{
        f"the move `{name}`": variant(
            moves=tuple(m._replace(share=0.0) if m is move else m for m in FULL.moves)
        )
        for name, move in MOVES.items()
    },
    "shares that follow the gains": variant(adaptation=0.0),
    "offers to other sub-problems": variant(offers=0.0),
    "the sum term": variant(augment=0.0),
    "the offset from the ideal point": variant(offset=1e-3),
    "the trade-off limit in dominance": variant(trade=(0.0, 0.0)),
    "a frame that shrinks slowly": variant(shrink=0.0, crowd=0.0),
    "picks that lean toward the ideal": variant(lean=(0.0, 0.0)),
    "roaming weights": variant(roaming=0.0),
    "the archive": variant(archive=False),
}


def score(name, method):
    """Not the median, which jumps on problems where about half of the runs end on a local front."""
    case = suite.case(name)
    result = minimize(case.problem, method=method, max_evals=30_000, n_runs=16)
    return geometric_mean([case.igd(f) for f in np.asarray(result.fun)])


def table():
    """The geometric mean of 16 seeds at 30,000 evaluations."""
    ratios = {part: [] for part in VARIANTS}
    for name in NAMES:
        full = score(name, variant())
        for part, method in VARIANTS.items():
            ratios[part].append(score(name, method) / full)
    print("| without | geometric mean | worst | best |\n| --- | --- | --- | --- |")
    for part, found in ratios.items():
        worst, best = (f"{found[i]:.3g} on {NAMES[i]}" for i in (np.argmax(found), np.argmin(found)))
        print(f"| {part} | {geometric_mean(found):.2f} | {worst} | {best} |")


if __name__ == "__main__":
    main(__doc__, table)
