"""The settings of JAX and of the compiler under which the solver's programs are made."""

import contextlib
import enum
import os
from collections.abc import Callable, Iterator

import jax
import numpy as np

from mcbo_jax.xla.tracing import PyTree, default_dtype

_LEAST_SECONDS = "jax_persistent_cache_min_compile_time_secs"
# The settings that bear on what a function gives. A new process reads each from a variable of that name.
SHARED_SETTINGS = (
    "jax_enable_x64",
    "jax_default_matmul_precision",
    "jax_default_prng_impl",
    "jax_threefry_partitionable",
    "jax_random_seed_offset",
    "jax_numpy_dtype_promotion",
    "jax_numpy_rank_promotion",
    "jax_accurate_logistic",
    "jax_debug_nans",
    "jax_debug_infs",
    "jax_platforms",
)


class Effort(enum.Enum):
    """How hard a CPU's compiler should try."""

    FULL = enum.auto()
    SERIAL = enum.auto()  # the same on one thread, for kernels that end before another thread would wake
    FRUGAL = enum.auto()  # for many large kernels: they run as fast, and compile in half a gigabyte less
    QUICK = enum.auto()  # half the time, for a program of many small kernels, which then runs about as fast
    LEAST = enum.auto()  # less again, for a small program that runs once


def options(effort: Effort) -> dict[str, bool | int | str]:
    """Compiler options for `jax.jit` on a CPU. Under a caller's `jit`, a program can take none."""
    chosen: dict[str, bool | int | str] = {"xla_cpu_prefer_vector_width": 512}  # or the widest that there are
    skipped = ["cse_barrier_expander"]  # in JAX 0.10, it undoes `platform.materialize`
    has_small_kernels = effort in (Effort.QUICK, Effort.LEAST)
    if has_small_kernels or effort is Effort.SERIAL:
        chosen["xla_cpu_multi_thread_eigen"] = False
        skipped.append("cpu-parallel-task-assigner")
    if has_small_kernels:
        chosen["xla_backend_optimization_level"] = 1 if effort is Effort.QUICK else 0
        skipped.append("tree_reduction_rewriter")  # it splits each sum of over 32 terms into two kernels
    if effort is Effort.QUICK:  # a closer look at which arrays a loop must copy
        chosen["xla_cpu_copy_insertion_use_region_analysis"] = True
    if (has_small_kernels or effort is Effort.FRUGAL) and jax.__version_info__ < (0, 11):
        chosen["xla_cpu_use_fusion_emitters"] = False
    return chosen | {"xla_disable_hlo_passes": ",".join(skipped)}


def setting(name: str) -> object:
    """A setting of JAX, as it is in this thread."""
    return getattr(jax.config, name)


def full_precision() -> contextlib.AbstractContextManager:
    """A context for exact products. `vmap` turns `A @ x` into a matrix product, which a GPU or TPU rounds."""
    return jax.default_matmul_precision(setting("jax_default_matmul_precision") or "highest")


@contextlib.contextmanager
def caching_short_programs() -> Iterator[None]:
    """JAX's persistent cache skips what compiles in under a second. Unless the user chose that, waive it."""
    chosen = setting(_LEAST_SECONDS) != 1 or _LEAST_SECONDS.upper() in os.environ
    if chosen or not setting("jax_compilation_cache_dir"):
        yield
        return
    jax.config.update(_LEAST_SECONDS, 0.0)
    try:
        yield
    finally:
        jax.config.update(_LEAST_SECONDS, 1.0)


def precision(dtype: np.dtype) -> contextlib.AbstractContextManager:
    """Host problems are solved in float64, even where JAX is not set to it."""
    return contextlib.nullcontext() if dtype == default_dtype() else jax.enable_x64(bool(dtype == np.float64))


@contextlib.contextmanager
def numpy_rules() -> Iterator[None]:
    """The solver broadcasts and promotes, even for a caller who has forbidden that in their own code."""
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


def callers_settings() -> dict[str, object]:
    """The settings that hold in this thread, by the names of the contexts of `jax` that set them."""
    contexts = {
        name: getattr(jax, name, None) for name in (each.removeprefix("jax_") for each in SHARED_SETTINGS)
    }
    return {name: context.value for name, context in contexts.items() if hasattr(context, "value")}  # type: ignore[union-attr]


@contextlib.contextmanager
def with_settings(settings: dict[str, object]) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        for name, value in settings.items():
            if (context := getattr(jax, name)).value != value:
                stack.enter_context(context(value))
        yield


def with_callers_settings(fun: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """`fun` for another thread, which would not see what `with jax.enable_x64():` and its like have set."""
    settings = callers_settings()

    def call(*arguments: PyTree) -> PyTree:
        with with_settings(settings):
            return fun(*arguments)

    return call
