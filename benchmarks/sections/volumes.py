"""Constraints and discrete variables: hypervolume by key, beside that of pymoo's NSGA-II."""

import functools

import moocore
import numpy as np

import mcbo_jax as mcbo
from benchmarks.harness.section import section
from benchmarks.peers import store
from benchmarks.problems import suite


def their_fronts(name, source, algorithms, evaluations, keys):
    """For each algorithm and seed. The store keeps the fronts, since the reference point may depend on ours."""
    from pymoo.optimize import minimize

    def run(algorithm, seed):
        f = minimize(source, algorithm, ("n_eval", evaluations), seed=seed).F
        return [] if f is None else f

    for i, algorithm in enumerate(algorithms):
        entry = store.entry(f"{name}, fronts at {evaluations}", f"NSGA-II, setting {i + 1}", "pymoo")
        for f in store.by_seed(entry, keys, functools.partial(run, algorithm)):
            yield np.reshape(f, (-1, source.n_obj))


def volumes(name, source, algorithms, evaluations, reference=None, permutation=False, keys=5):
    """Of several algorithms, the best counts. By default the reference lies a tenth beyond the best front of all."""
    problem = mcbo.interop.from_pymoo(source, permutation=permutation)
    sets = [mcbo.minimize(problem, max_evals=evaluations, key=key).pareto()[1] for key in range(keys)]
    sets += their_fronts(name, source, algorithms, evaluations, keys)
    if reference is None:
        best = moocore.filter_dominated(np.concatenate(sets))
        reference = best.max(axis=0) + 0.1 * np.ptp(best, axis=0)
    ours, *theirs = np.reshape([mcbo.metrics.hypervolume(f, reference) for f in sets], (-1, keys))
    return {"ours": ours, "theirs": max(theirs, key=np.median)}


def against_nsga2(name, evaluations, keys):
    from pymoo.algorithms.moo.nsga2 import NSGA2

    return volumes(name, suite.pymoo_problem(name), [NSGA2(100)], evaluations, keys=keys)


@section(suite.CONSTRAINED, batch=5, needs=("pymoo",))
def constrained(name):
    """Ten classic and engineering problems, at 10,000 evaluations."""
    return against_nsga2(name, 10_000, keys=5)


@section(suite.INFEASIBLE, needs=("pymoo",))
def infeasible(name):
    """All of pymoo's MW and DAS-CMOP problems, at 30,000 evaluations."""
    return against_nsga2(name, 30_000, keys=3)


@section(["knapsack", "subset", "salesman", "design"], batch=2, needs=("pymoo",))
def variables(name):
    """Bits, a subset, a permutation and mixed variables."""
    from benchmarks.problems import discrete

    return volumes(name, *discrete.PROBLEMS[name]())
