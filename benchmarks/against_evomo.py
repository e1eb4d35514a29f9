"""This library beside EvoMO, on whatever device is present: the time of a step, and the error after 100 steps.

It needs PyTorch and the extra `peers`. EvoMO's errors take a CPU some hours, so they are kept in
evomo_scores.json; delete that file to measure them again. Times are always measured.
"""

import functools
import os
import time
from pathlib import Path

os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # PyTorch needs the same GPU

import moocore
import numpy as np
import torch
import wide
from evomo import algorithms
from evox.core import Problem
from evox.workflows import StdWorkflow
from measure import main, remembered, side_by_side, target

import mcbo_jax as mcbo

DEVICE = torch.device("cuda" if torch.cuda.is_available() else "cpu")
METHODS, STEPS = ("NSGA2", "RVEA", "TensorMOEAD", "LMOCSO"), 100
_MOST_EAGER = 1000  # agents, for the errors. With more, compiling takes less time than it saves
SCORES = Path(__file__).with_name("evomo_scores.json")


class Rows(Problem):
    def __init__(self, rows):
        super().__init__()
        self.rows = rows

    def evaluate(self, x):
        return self.rows(x)


def started(name, make, n):
    """EvoMO's workflow after its first sample, and a function that gives its error."""
    torch.manual_seed(0)
    torch.set_default_device(DEVICE)
    array = functools.partial(torch.tensor, dtype=torch.float32)
    rows, lower, upper, front = make(torch, array)
    algorithm = getattr(algorithms, name)(pop_size=n, n_objs=2, lb=array(lower), ub=array(upper))
    workflow = StdWorkflow(algorithm, Rows(rows), device=DEVICE)
    workflow.init_step()

    def error():
        f = workflow.algorithm.fit.cpu().numpy().astype(float)
        return moocore.igd_plus(f[np.isfinite(f).all(axis=1)], ref=front)

    return workflow, error


def seconds_a_step(step, count):
    wait = torch.cuda.synchronize if DEVICE.type == "cuda" else lambda: None
    wait()
    start = time.perf_counter()
    for _ in range(count):
        step()
    wait()
    return (time.perf_counter() - start) / count


def step_times(name, n):
    """Eager, and under torch.compile. Each is the least of three timings, after the first steps."""

    def least(step):
        count = int(np.clip(0.3 / seconds_a_step(step, 3), 1, 30))
        return min(seconds_a_step(step, count) for _ in range(3))

    eager = least(started(name, wide.MAIN[0], n)[0].step)
    try:
        torch.compiler.reset()
        return eager, least(torch.compile(started(name, wide.MAIN[0], n)[0].step))
    except Exception as error:
        print(f"{name} does not run under torch.compile here: {type(error).__name__}")
        return eager, np.nan


def their_error(name, make, n):
    def compute():
        workflow, error = started(name, make, n)
        torch.compiler.reset()
        seconds_a_step(torch.compile(workflow.step) if n > _MOST_EAGER else workflow.step, STEPS)
        return float(f"{error():.4g}")

    return remembered(SCORES, f"{name} {make.__name__} {n}", compute)


def compare(n):
    print(f"PyTorch on {DEVICE}. Times are ms a step on the first problem, and the rest is IGD+.\n")
    names = " | ".join(make.__name__ for make in wide.MAIN)
    print(f"| method | eager | compiled | {names} |\n" + "| --- " * 7 + "|")
    errors = {name: [their_error(name, make, n) for make in wide.MAIN] for name in METHODS}
    for name, row in errors.items():
        cells = [f"{1e3 * t:.3g}" for t in step_times(name, n)] + [f"{value:.2g}" for value in row]
        print(f"| {name} |", " | ".join(cells), "|", flush=True)
    pairs = [wide.problem(make) for make in wide.MAIN]
    solves = [functools.partial(mcbo.minimize, problem, n_agents=n, n_steps=STEPS) for problem, _ in pairs]
    ours = [moocore.igd_plus(solve().pareto()[1], ref=front) for solve, (_, front) in zip(solves, pairs)]
    step = side_by_side(solves[:1], 2, warm=False)[0] / STEPS
    print(f"| mcbo_jax | | {1e3 * step:.3g} |", " | ".join(f"{value:.2g}" for value in ours), "|\n")
    for make, value, best in zip(wide.MAIN, ours, np.min(list(errors.values()), axis=0)):
        target(f"{make.__name__}, our error over EvoMO's least", value / best, most=1)


def narrow():
    """1,000 agents."""
    compare(1000)


def broad():
    """4,096 agents."""
    compare(4096)


if __name__ == "__main__":
    main(__doc__, narrow, broad)
