"""A request, checked and split into what shapes a program and what is merely its input."""

import dataclasses
import functools
import math
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mcbo_jax.core.types import Box, is_traced
from mcbo_jax.engine import limits
from mcbo_jax.methods.auto.method import AutoMCBO
from mcbo_jax.methods.base import Method
from mcbo_jax.model import checks
from mcbo_jax.model.host import make_callback
from mcbo_jax.model.layout import Layout, namespace
from mcbo_jax.model.objective import Objective, trace_objective
from mcbo_jax.model.problem import Problem, objective_signs
from mcbo_jax.model.space import make_box, make_space
from mcbo_jax.model.traced import remember

_SHARED: dict[Hashable, Any] = {}


@dataclasses.dataclass(frozen=True)
class Plan:
    layout: Layout
    n_agents: int
    dtype: Any
    objective: Any  # None if Python evaluates the points, between `ask` and `tell`
    maximize: tuple[int, ...]
    names: tuple[str, ...] | None
    shards: int = 1  # over how many devices the agents are spread
    unrolled: bool = False

    def signs(self, m: int) -> Any:
        return objective_signs(self.maximize, self.names, m).astype(self.dtype)


class Setup(NamedTuple):
    method: Any
    box: Box
    x0: Any
    weights: Any
    tolerance: Any
    inputs: Any  # the objective's arguments, and the values that it closes over
    tol: Any = None


class Job(NamedTuple):
    plan: Plan
    setup: Setup
    problem: Problem
    args: tuple[Any, ...]
    n_steps: int = 0
    max_evals: float = math.inf

    def program(self, name: Hashable, build: Callable[[], Callable[..., Any]]) -> Callable[..., Any]:
        """`build()`, compiled once. It is kept with the objective's trace, and freed with it."""
        objective = self.plan.objective
        cache = _SHARED if objective is None else getattr(objective, "programs", {})
        programs = remember(cache, (self.plan, jax.tree.structure(self.setup.method)), lambda: {None: None})
        program = remember(programs, name, lambda: jax.jit(with_numpy_rules(build())))
        return functools.partial(self.precisely, program)

    def precisely(self, function: Callable[..., Any], *operands: Any) -> Any:
        """Host problems are solved in float64, even where JAX is not set to it."""
        if self.plan.dtype == default_dtype():
            return function(*operands)
        with jax.enable_x64(self.plan.dtype == np.float64):
            return function(*operands)


def with_numpy_rules(function: Callable[..., Any]) -> Callable[..., Any]:
    """The solver broadcasts and promotes, even for a caller who has forbidden that in their own code."""

    def mcbo_program(*operands: Any) -> Any:
        with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
            return function(*operands)

    return mcbo_program


def default_dtype() -> Any:
    return jax.dtypes.canonicalize_dtype(float)


def under_jit() -> bool:
    return is_traced(jax.device_put(np.int32(0)))


def prepare(
    problem: Problem,
    method: Any,
    n_agents: Any,
    args: Any,
    x0: Any,
    weights: Any,
    *,
    traced: bool = False,
    shards: int = 1,
    dtype: Any = None,
) -> Job:
    """Check everything that can be checked before a program is compiled."""
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a Problem, got {problem!r:.80}. Pass Problem(fun, lower, upper).")
    method = checked_method(method)
    if not isinstance(args, tuple):
        raise TypeError(
            f"args must be a tuple, got {type(args).__name__}. For one value, pass args=(value,)."
        )
    space = make_space(problem.lower, problem.upper, problem.integer, x0)
    weights = None if weights is None else checks.simplex_rows(weights)
    n = (
        checks.whole("n_agents", n_agents, 1)
        if n_agents is not None
        else 100
        if weights is None
        else len(weights)
    )
    if weights is not None and len(weights) != n:
        raise ValueError(f"weights has {len(weights)} rows, but n_agents = {n}. Pass one row for each agent.")
    if len(space.x0) > n:
        raise ValueError(
            f"x0 holds {len(space.x0)} points, but n_agents = {n}. Raise n_agents, or pass fewer."
        )

    traced = traced or under_jit() or is_traced(space[1:], args, method, weights)
    in_python = problem.fun is None or (problem.host and not traced)
    dtype = np.dtype(dtype or (np.float64 if in_python and not traced else default_dtype()))
    method, box = method._prepared(n, dtype), make_box(space, dtype)
    limits.check_runs(method, n, space.layout.size, 2, dtype)
    objective: Any = None
    inputs = None
    if problem.host and not in_python:
        objective, inputs = make_callback(
            problem, space.layout, args, (box.sample_lower + box.sample_upper) / 2
        )
    elif not in_python:
        rows = [n, *(-(-size // shards) for size in (n, method._proposals(n)))]
        objective, inputs = trace_objective(problem, space.layout, args, rows, dtype)

    def cast(value: Any) -> Any:
        return None if value is None else namespace(value).asarray(value, dtype)

    plan = Plan(space.layout, n, dtype, objective, problem.maximize, problem.names, shards)
    setup = Setup(method, box, cast(space.x0), cast(weights), cast(problem.tolerance), inputs)
    if isinstance(objective, Objective):
        check_objectives(plan, setup, objective.widths[0])
    return Job(plan, setup, problem, args)


def check_runnable(problem: Problem, mesh: Any) -> None:
    if problem.fun is None:
        raise ValueError("This problem has no fun. Evaluate its points yourself, with Solver.ask and tell.")
    if problem.host and mesh is not None:
        raise ValueError("devices spreads JAX objectives only. For a host objective, pass executor= instead.")


def checked_method(method: Any) -> Method:
    if method is not None and not isinstance(method, Method):
        raise TypeError(f"method must be AutoMCBO() or MCBO(...), got {method!r:.80}.")
    return method or AutoMCBO()


def check_objectives(plan: Plan, setup: Setup, m: int) -> None:
    """The checks that need the number of objectives."""
    plan.signs(m)
    if setup.weights is not None and setup.weights.shape[1] != m:
        raise ValueError(
            f"weights has {setup.weights.shape[1]} columns for {m} objectives. Pass one for each objective."
        )


def with_budget(job: Job, n_steps: Any, max_evals: Any, tol: Any) -> Job:
    """Of two limits, the smaller holds."""
    n, limit = job.plan.n_agents, 500 if n_steps is None and max_evals is None else 2**31 - 2
    if n_steps is not None:
        limit = min(limit, checks.whole("n_steps", n_steps, 0))
    if max_evals is not None:
        if checks.whole("max_evals", max_evals, 1) < n:
            raise ValueError(
                f"max_evals = {max_evals} does not cover the first sample of {n} agents. "
                "Raise it, or lower n_agents."
            )
        limit = min(limit, (int(max_evals) - n) // job.setup.method._proposals(n))
    if tol is not None:
        checks.number("tol", tol)
        tol = namespace(tol).asarray(tol, job.plan.dtype)
    return job._replace(setup=job.setup._replace(tol=tol), n_steps=limit, max_evals=max_evals or math.inf)


def key_words(key: Any) -> Any:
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
