"""Compiled programs, found by what they compute."""

import contextlib
import threading
from collections.abc import Callable, Hashable, Iterator
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np

from mcbo_jax.engine.devices import is_first_cpu
from mcbo_jax.engine.plan import Job, Plan
from mcbo_jax.model.host import Callback
from mcbo_jax.xla import store
from mcbo_jax.xla.compiler import Effort, full_precision, options, setting
from mcbo_jax.xla.executables import Executable, described
from mcbo_jax.xla.platform import tracing_for
from mcbo_jax.xla.tracing import PyTree, Structure, default_dtype, flattened

_MOST_KEPT = 128
_PROGRAMS: dict[Hashable, "Program"] = {}
_LOCK = threading.Lock()


class Program:
    """A jitted function that runs under the solver's own settings, whatever the caller's are."""

    def __init__(self, function: Callable[..., PyTree], plan: Plan, effort: Effort) -> None:
        def mcbo_program(*operands: PyTree) -> PyTree:
            with tracing_for(plan.platform), numpy_rules(), full_precision():
                return function(*operands)

        self._function, self._options = mcbo_program, options(effort) if plan.platform == "cpu" else None
        self._jitted = jax.jit(mcbo_program, compiler_options=self._options)
        self._dtype, self.is_new = plan.facts.dtype, True

    def __call__(self, *operands: PyTree) -> PyTree:
        self.is_new = False
        with self.rules():
            return self._jitted(*operands)

    def shapes(self, *operands: PyTree) -> PyTree:
        """The shapes of the outputs. Here and in `prepare`, the operands may be just shapes."""
        with self.rules():
            return self._jitted.trace(*operands).out_info

    def prepare(self, pool: ThreadPoolExecutor, *operands: PyTree) -> PyTree:
        """Start to compile, while the caller goes on to trace the next program.

        It returns as `shapes` does.
        """
        self.is_new = False
        with self.rules():
            lowered = self._jitted.lower(*operands)
        pool.submit(lowered.compile)
        return lowered.out_info

    @contextlib.contextmanager
    def rules(self) -> Iterator[None]:
        with precision(self._dtype), jax.disable_jit(False):
            yield


class StoredProgram(Program):
    """A program that is kept on disk. `Executable` explains `name`."""

    def __init__(self, function: Callable[..., PyTree], plan: Plan, effort: Effort, name: str | None) -> None:
        super().__init__(function, plan, effort)
        self._name, self._lock = name, threading.Lock()
        self._executables: dict[Hashable, Executable] = {}

    def __call__(self, *operands: PyTree) -> PyTree:
        leaves, structure = flattened(operands)
        with self.rules():
            return self._executable(operands, leaves, structure)(leaves)

    def prepare(self, pool: ThreadPoolExecutor, *operands: PyTree) -> PyTree:
        with self.rules():
            return self.executable(*operands).outputs

    def executable(self, *operands: PyTree) -> Executable:
        return self._executable(operands, *flattened(operands))

    def _executable(self, operands: PyTree, leaves: list[PyTree], structure: Structure) -> Executable:
        form: PyTree = (
            structure,
            tuple([(getattr(a, "shape", ()), getattr(a, "dtype", type(a))) for a in leaves]),
        )
        with self._lock:
            if form not in self._executables:
                self.is_new = False
                self._executables[form] = Executable(self._function, operands, self._options, self._name)
            return self._executables[form]


def program(job: Job, name: Hashable, function: Callable[..., PyTree], *, once: bool = False) -> Program:
    """Find or make a program. The most recently used ones are kept in memory.

    `function` may depend only on the job's plan and on `name`. `once` tells that a solve calls it just once.
    """
    plan = job.plan
    effort = Effort.LEAST if once and plan.effort is Effort.QUICK else plan.effort
    if isinstance(job.setup.objective, Callback):  # it equals no other, and holds the user's function
        return Program(function, plan, effort)
    is_stored = can_be_stored(job)
    key = name, plan, jax.tree.structure(job.setup), is_stored, store.settings()
    with _LOCK:
        found = _PROGRAMS.pop(key, None)
        if found is None and is_stored:
            found = StoredProgram(function, plan, effort, None if plan.content else described((name, plan)))
        _PROGRAMS[key] = found = found or Program(function, plan, effort)
        if len(_PROGRAMS) > _MOST_KEPT:
            del _PROGRAMS[next(iter(_PROGRAMS))]
    return found


def can_be_stored(job: Job) -> bool:
    is_debugged = setting("jax_debug_nans") or setting("jax_debug_infs")
    return not job.traced and is_first_cpu(job.mesh, job.home) and not is_debugged


def precision(dtype: np.dtype) -> contextlib.AbstractContextManager:
    """Host problems are solved in float64, even where JAX is not set to it."""
    return contextlib.nullcontext() if dtype == default_dtype() else jax.enable_x64(bool(dtype == np.float64))


@contextlib.contextmanager
def numpy_rules() -> Iterator[None]:
    """The solver broadcasts and promotes, even for a caller who has forbidden that in their own code."""
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield
