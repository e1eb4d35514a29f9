"""`noisy=True` against NSGA-II, by the IGD of the true values at the returned points."""

import moocore
import numpy as np
import pymoo.optimize
from measure import main, target
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.core.problem import Problem
from pymoo.problems import get_problem

import mcbo_jax as mcbo

EVALUATIONS, SEEDS = 10_000, 21
_S = np.linspace(0, 1, 1000)


class Averaged(Problem):
    """The mean of some draws at each point."""

    def __init__(self, noisy, lower, upper, draws):
        super().__init__(len(lower), 2, xl=lower, xu=upper)
        self.noisy, self.draws = noisy, draws

    def _evaluate(self, x, out):
        out["F"] = np.mean([self.noisy(x) for _ in range(self.draws)], axis=0)


def compare(truth, lower, upper, front, levels):
    for level in levels:
        scores, biases = [], []
        for seed in range(SEEDS):
            rng = np.random.default_rng(seed)

            def noisy(x, rng=rng, level=level):
                return truth(x) + rng.normal(0, level, (len(x), 2))

            result = mcbo.minimize(
                noisy, lower, upper, host=True, vectorized=True, noisy=True, max_evals=EVALUATIONS, key=seed
            )
            biases.append((result.fun - truth(result.x)).mean())
            points = [result.x]
            for draws in (1, 4, 10):
                problem, budget = Averaged(noisy, lower, upper, draws), ("n_eval", EVALUATIONS // draws)
                points.append(pymoo.optimize.minimize(problem, NSGA2(100), budget, seed=seed).pop.get("X"))
            scores.append([moocore.igd(truth(x), ref=front) for x in points])
        ours, *theirs = np.median(scores, axis=0)
        note = f"{ours:.3g} against {', '.join(f'{s:.3g}' for s in theirs)} at 1, 4, 10 draws; fun is off by {np.mean(biases):.2g}"
        target(f"deviation {level}, IGD over NSGA-II's best", ours / min(theirs), most=1, note=note)


def spheres():
    """(|x|^2, |x - 1|^2) on [-2, 2]^3, with 10,000 evaluations. Each solver returns 100 points."""
    front = 3 * np.stack([_S**2, (1 - _S) ** 2], axis=1)
    compare(
        lambda x: ((x[:, None] - [[0], [1]]) ** 2).sum(axis=2),
        np.full(3, -2.0),
        np.full(3, 2.0),
        front,
        (0.03, 0.1, 0.3),
    )


def zdt1():
    """ZDT1 with 10 variables, likewise."""
    source = get_problem("zdt1", n_var=10)
    compare(source.evaluate, source.xl, source.xu, np.stack([_S, 1 - _S**0.5], axis=1), (0.01, 0.03, 0.1))


if __name__ == "__main__":
    main(__doc__, spheres, zdt1)
