"""Compiled programs, found by what they compute."""

import contextlib
import threading
from collections.abc import Callable, Hashable, Iterator

import jax
import numpy as np

from mcbo_jax.engine.plan import Job
from mcbo_jax.model.host import Callback
from mcbo_jax.xla.compiler import Effort, options
from mcbo_jax.xla.platform import tracing_for
from mcbo_jax.xla.tracing import PyTree, default_dtype

_MOST_KEPT = 128
_PROGRAMS: dict[Hashable, "Program"] = {}
_LOCK = threading.Lock()


class Program:
    """A jitted function that runs under the solver's own settings, whatever the caller's are."""

    def __init__(
        self, function: Callable[..., PyTree], platform: str | None, dtype: np.dtype, effort: Effort
    ) -> None:
        def mcbo_program(*operands: PyTree) -> PyTree:
            with tracing_for(platform), numpy_rules():
                return function(*operands)

        self._jitted = jax.jit(mcbo_program, compiler_options=options(effort) if platform == "cpu" else None)
        self._dtype, self.is_new = dtype, True

    def __call__(self, *operands: PyTree) -> PyTree:
        self.is_new = False
        with precision(self._dtype), jax.disable_jit(False):
            return self._jitted(*operands)

    def trace(self, *operands: PyTree) -> jax.stages.Traced:
        """The operands may be just shapes."""
        with precision(self._dtype), jax.disable_jit(False):
            return self._jitted.trace(*operands)

    def lower(self, *operands: PyTree) -> jax.stages.Lowered:
        self.is_new = False
        with precision(self._dtype), jax.disable_jit(False):
            return self._jitted.lower(*operands)


def program(job: Job, name: Hashable, function: Callable[..., PyTree], *, once: bool = False) -> Program:
    """The most recently used are kept. `function` may depend on the job's plan and on `name` alone.

    `once` tells that a solve calls it just once.
    """
    plan = job.plan
    effort = Effort.LEAST if once and plan.effort is Effort.QUICK else plan.effort
    if isinstance(job.setup.objective, Callback):  # it equals no other, and holds the user's function
        return Program(function, plan.platform, plan.facts.dtype, effort)
    key = name, plan, jax.tree.structure(job.setup)
    with _LOCK:
        found = _PROGRAMS.pop(key, None) or Program(function, plan.platform, plan.facts.dtype, effort)
        _PROGRAMS[key] = found
        if len(_PROGRAMS) > _MOST_KEPT:
            del _PROGRAMS[next(iter(_PROGRAMS))]
    return found


def precision(dtype: np.dtype) -> contextlib.AbstractContextManager:
    """Host problems are solved in float64, even where JAX is not set to it."""
    return contextlib.nullcontext() if dtype == default_dtype() else jax.enable_x64(bool(dtype == np.float64))


@contextlib.contextmanager
def numpy_rules() -> Iterator[None]:
    """The solver broadcasts and promotes, even for a caller who has forbidden that in their own code."""
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield
