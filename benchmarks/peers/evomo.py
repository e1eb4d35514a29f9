"""EvoMO: its specialists on the suites that it ships, and its large swarms on whatever device is present."""

import functools
import inspect
import time

import moocore
import numpy as np
import torch
from evomo import algorithms
from evomo.problems.numerical import DTLZ1
from evomo.workflows import UnifiedWorkflow
from evox.core import Problem
from evox.workflows import StdWorkflow

from benchmarks.peers import store
from benchmarks.problems import published

EVALUATIONS, POINTS, STEPS = 30_000, 100, 100
SPECIALISTS = {
    "MAF": ("NSGA3", "RVEAa", "IBEA", "BiGE"),
    "LSMOP": ("LSMOF", "WOF", "LMOCSO", "NSGA2", "MOEADDE"),
}
FOR_CONSTRAINTS = ("NSGA2",)  # the only one of its methods that takes them
DEVICE = torch.device("cuda" if torch.cuda.is_available() else "cpu")
_array = functools.partial(torch.tensor, dtype=torch.float32, device=DEVICE)
_MOST_EAGER = 1000  # agents, for the errors. With more, compiling takes less time than it saves


class _Counted(Problem):
    def __init__(self, case):
        super().__init__()
        self.case, self.counts = case, []

    def evaluate(self, x):
        self.counts.append(len(x))
        y, m, (k, equal) = self.case.rows(x), self.case.front.shape[1], self.case.constraints
        misses = torch.cat([y[:, m : m + k], y[:, m + k :].abs() - 1e-4], dim=1).clamp(min=0)
        return (y[:, :m], misses) if k + equal else y


@torch.no_grad()
def _specialist_run(peer, case, seed):
    """Its defaults, and the budget where it asks for one. It may finish the step that passes the budget."""
    torch.manual_seed(seed)
    make, (lower, upper) = getattr(algorithms, peer), torch.tensor(np.float32([case.lower, case.upper]))
    told = {"max_gen": EVALUATIONS // POINTS, "max_fe": EVALUATIONS}
    takes = inspect.signature(make).parameters
    told = {name: value for name, value in told.items() if name in takes or "kwargs" in takes}
    problem = _Counted(case)
    workflow = UnifiedWorkflow(
        make(pop_size=POINTS, n_objs=case.front.shape[1], lb=lower, ub=upper, **told), problem
    )
    workflow.init_step()
    while sum(problem.counts) < EVALUATIONS:
        workflow.step()
    x = workflow.algorithm.pop
    values = problem.evaluate(x[x.isfinite().all(dim=1)])
    f = values[0][(values[1] == 0).all(dim=1)] if any(case.constraints) else values
    return case.error(f.numpy())


def specialists(name, keys):
    """For each one, its error with each key."""
    peers = SPECIALISTS.get(name.split("-")[0].rstrip("0123456789"), FOR_CONSTRAINTS)
    runs = {peer: functools.partial(_specialist_run, peer, published.case(name)) for peer in peers}
    return {peer: store.by_seed(store.entry(name, peer, "evomo"), keys, run) for peer, run in runs.items()}


class _Rows(Problem):
    def __init__(self, rows):
        super().__init__()
        self.rows = rows

    def evaluate(self, x):
        return self.rows(x)


def _started(peer, problem, lower, upper, n, m):
    """The workflow after its first sample. `problem` makes the problem, once the device is set."""
    torch.manual_seed(0)
    torch.set_default_device(DEVICE)
    algorithm = getattr(algorithms, peer)(pop_size=n, n_objs=m, lb=_array(lower), ub=_array(upper))
    workflow = StdWorkflow(algorithm, problem(), device=DEVICE)
    workflow.init_step()
    torch.compiler.reset()
    return workflow


def _started_on_wide(peer, make, n):
    """That on a problem of `wide`, and the front."""
    rows, lower, upper, front = make(torch, _array)
    return _started(peer, lambda: _Rows(rows), lower, upper, n, 2), front


def _seconds_a_step(step, count):
    wait = torch.cuda.synchronize if DEVICE.type == "cuda" else lambda: None
    wait()
    start = time.perf_counter()
    for _ in range(count):
        step()
    wait()
    return (time.perf_counter() - start) / count


def _compiled_step_time(workflow):
    """Under `torch.compile`, which each of these methods gains from. The least of three, after the first steps."""
    step = torch.compile(workflow.step)
    _seconds_a_step(step, 2)
    first = _seconds_a_step(step, 1)
    return min(first, *(_seconds_a_step(step, int(np.clip(0.3 / first, 1, 30))) for _ in range(2)))


def step_time(peer, make, n):
    return _compiled_step_time(_started_on_wide(peer, make, n)[0])


def dtlz1_step_time(peer, n, d):
    """On its own DTLZ1 with three objectives, or None if it runs out of memory."""
    try:
        return _compiled_step_time(_started(peer, lambda: DTLZ1(d, 3), np.zeros(d), np.ones(d), n, 3))
    except torch.OutOfMemoryError:
        return None


def swarm_error(peer, make, n):
    """IGD+ after 100 steps."""

    def compute():
        workflow, front = _started_on_wide(peer, make, n)
        _seconds_a_step(torch.compile(workflow.step) if n > _MOST_EAGER else workflow.step, STEPS)
        f = workflow.algorithm.fit.cpu().numpy().astype(float)
        return moocore.igd_plus(f[np.isfinite(f).all(axis=1)], ref=front)

    return store.remembered(store.entry(f"{make.__name__} with {n} agents", peer, "evomo"), compute)
