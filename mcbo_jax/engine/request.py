"""The arguments of the front doors, checked one by one."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mcbo_jax.engine.plan import MOST_STEPS, Budget, Job
from mcbo_jax.methods.auto.method import AutoMCBO
from mcbo_jax.methods.base import Method
from mcbo_jax.methods.tuning import Pace
from mcbo_jax.model import checks
from mcbo_jax.model.arguments import Arguments
from mcbo_jax.model.pool import workers_of
from mcbo_jax.model.problem import Problem
from mcbo_jax.xla.tracing import PyTree, Table, namespace

DEFAULT_AGENTS, DEFAULT_STEPS = 100, 500


class Request(NamedTuple):
    """The arguments that `minimize`, `sweep` and `Solver` share."""

    problem: Problem
    method: Method | None = None
    n_agents: int | None = None
    args: Arguments = ()
    x0: PyTree = None
    weights: PyTree = None
    f0: PyTree = None
    prefer: PyTree = None
    pace: Pace = Pace()


def with_budget(job: Job, n_steps: object, max_evals: object, tol: PyTree) -> Job:
    most = DEFAULT_STEPS if n_steps is None and max_evals is None else MOST_STEPS
    most = most if n_steps is None else min(most, checks.whole("n_steps", n_steps, 0))
    evals = math.inf if max_evals is None else checks.whole("max_evals", max_evals, int(job.setup.f0 is None))
    if evals < job.plan.n_first:
        raise ValueError(
            f"max_evals = {max_evals} does not cover the first sample of {job.plan.n_first} points. "
            "Raise it, lower n_agents, or pass the values of x0 as f0."
        )
    if tol is not None:
        checks.number("tol", tol)
        tol = namespace(tol).asarray(tol, job.plan.facts.dtype)
    return job._replace(setup=job.setup._replace(tol=tol), budget=Budget(most, evals))


def fitting_swarm(n_agents: int | None, weights: PyTree, max_evals: object) -> int | None:
    """The number of agents for a budget. One below the default number gets few agents, and so some steps."""
    if n_agents is not None or weights is not None or max_evals is None:
        return n_agents
    evals = checks.whole("max_evals", max_evals, 0)
    return None if not 0 < evals < DEFAULT_AGENTS else max(evals // 5, min(evals, 2))


def pace_for(problem: Problem, max_evals: object, is_free: bool, workers: int | None = None) -> Pace:
    """The facts that bear on the size of a step.

    `is_free` tells whether the user left out `n_agents`, `weights` and `n_steps`.
    """
    at_once = workers or (
        1 if (executor := getattr(problem, "executor", None)) is None else workers_of(executor)
    )
    return Pace(
        math.inf if max_evals is None else checks.whole("max_evals", max_evals, 0), is_free, at_once=at_once
    )


def check_timeout_works(problem: Problem, workers: int | None = None) -> None:
    if problem.timeout is not None and problem.executor is None and workers is None:
        raise ValueError(
            "timeout needs an executor or workers, since a call in this thread cannot be left behind. "
            "Pass host=True and workers=1 as well."
        )


def check_runnable(problem: Problem, workers: int | None = None) -> None:
    check_timeout_works(problem, workers)
    if workers is not None and not problem.host:
        raise ValueError("workers runs Python objectives only. Pass host=True as well, or drop it.")
    if problem.fun is None:
        raise ValueError("This problem has no fun. Evaluate its points yourself, with Solver.ask and tell.")


def checked_method(method: object) -> Method:
    if method is not None and not isinstance(method, Method):
        raise TypeError(f"method must be AutoMCBO(), MCBO(...) or another Method, got {method!r:.80}.")
    return AutoMCBO() if method is None else method


def key_words(key: PyTree) -> Table:
    """The two words of `jax.random.key(key)`, or of a JAX key."""
    if isinstance(key, int | np.integer) and not isinstance(key, bool):
        return np.array([(int(key) >> 32) % 2**32 if key >= 0 else 0, int(key) % 2**32], np.uint32)
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", None)
    if dtype is not None and shape == () and jnp.issubdtype(dtype, jax.dtypes.prng_key):
        words = jax.random.key_data(key)
        return words if words.shape == (2,) else jax.random.bits(key, (2,), np.uint32)
    if dtype is not None and shape == () and jnp.issubdtype(dtype, np.integer):
        return jax.random.key_data(jax.random.key(key, impl="threefry2x32"))
    if shape == (2,) and dtype == np.uint32:
        return key
    raise TypeError(f"key must be an int or one JAX key, got {key!r:.80}. For several runs, pass n_runs.")


def number_of_agents(given: object, weights: Table | None) -> int:
    if given is None:
        return DEFAULT_AGENTS if weights is None else len(weights)
    n = checks.whole("n_agents", given, 1)
    if weights is not None and len(weights) != n:
        raise ValueError(f"weights has {len(weights)} rows, but n_agents = {n}. Pass one row for each agent.")
    return n
