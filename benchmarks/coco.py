"""COCO's bbob-biobj suite: the share of its 58 standard targets that the hypervolume of all evaluated points reaches."""

import contextlib
import functools
import multiprocessing
import os
import tempfile
from pathlib import Path

import numpy as np
from measure import FIGURES, main, target

import mcbo_jax as mcbo

TARGETS = np.concatenate([-np.logspace(-4, -5, 6), [0], np.logspace(-5, 0, 51)])
INSTANCES = range(1, 1 + int(os.environ.get("COCO_INSTANCES", 5)))
# HMO-CMA-ES (Loshchilov and Glasmachers, 2016) and NSGA-II, read from COCO's published plots, by (d, evaluations / d).
RECORD = {(10, 100): 0.262, (10, 1000): 0.378, (10, 10_000): 0.505, (20, 1000): 0.373}
NSGA2 = {(10, 100): 0.134, (10, 1000): 0.308, (10, 10_000): 0.387}


def first_hits(case, d, budget, n_agents=100, method=None):
    """For one function and instance, the evaluation at which each target is first reached, or inf."""
    import cocoex

    cocoex.log_level("warning")
    function, instance = case
    suite = cocoex.Suite(
        "bbob-biobj", f"instances: {instance}", f"dimensions: {d} function_indices: {function}"
    )
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        problem = suite.get_problem(
            0, cocoex.Observer("bbob-biobj", "result_folder: log log_nondominated: none")
        )
        fun = mcbo.Problem(
            lambda x: np.array([problem(row) for row in x]), [-5] * d, 5, host=True, vectorized=True
        )
        mcbo.minimize(
            fun, max_evals=budget * d, n_agents=n_agents, method=method, key=100 * function + instance
        )
        problem.free()
        (log,) = Path(folder).rglob("*_hyp.dat")
        evaluations, gaps = np.loadtxt(log, comments="%", usecols=(0, 1), ndmin=2).T
    return np.where(gaps[:, None] <= TARGETS, evaluations[:, None], np.inf).min(axis=0)


def all_hits(d, budget, n_agents=100):
    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # each process has one core
    cases = [(function, instance) for function in range(1, 56) for instance in INSTANCES]
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else None
    with multiprocessing.get_context("spawn").Pool(cores) as pool:
        hits = np.array(
            pool.map(functools.partial(first_hits, d=d, budget=budget, n_agents=n_agents), cases, 5)
        )
    for reached in (b for b in (100, 1000, 10_000) if b == budget or (b, budget) == (1000, 10_000)):
        what = f"d = {d}, {reached:,} d evaluations, {n_agents} agents"
        target(what, np.mean(hits <= reached * d), least=RECORD[d, reached])
    return hits


def short():
    """d = 10: 100 d evaluations with 20 agents, and 1000 d with the default 100."""
    all_hits(10, 100, 20)
    all_hits(10, 1000)


def wide():
    """d = 20, 1000 d evaluations."""
    all_hits(20, 1000)


def long():
    """d = 10, 10,000 d evaluations. It draws the figure."""
    import matplotlib.pyplot as plt

    plt.style.use("tableau-colorblind10")
    ax = plt.figure(figsize=(6, 3.6), layout="constrained").add_subplot()
    for budget, n_agents in [(10_000, 100), (100, 20)]:
        hits, ticks = all_hits(10, budget, n_agents), np.geomspace(2, budget, 200)
        ax.semilogx(
            ticks, [np.mean(hits <= 10 * tick) for tick in ticks], label=f"AutoMCBO, {n_agents} agents"
        )
    for name, marker, scores in [("HMO-CMA-ES, the record", "ks", RECORD), ("NSGA-II", "k^", NSGA2)]:
        ax.plot(*zip(*[(b, share) for (d, b), share in scores.items() if d == 10]), marker, label=name)
    ax.set(xlabel="evaluations / d", ylabel="share of the targets reached", title="bbob-biobj, d = 10")
    ax.legend()
    ax.figure.savefig(FIGURES / "coco.png", dpi=110)


if __name__ == "__main__":
    main(__doc__, short, wide, long)
