"""What a call of the objective in another process or thread must share with the caller's own."""

import contextlib
import os
from collections.abc import Callable

import jax

from mcbo_jax.model.resources import usable_cores
from mcbo_jax.xla.tracing import PyTree

_THREADS = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)
# JAX's settings that bear on what a function gives. A new process reads each from a variable of the same
# name.
_SETTINGS = (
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


def worker_environment(n_workers: int) -> dict[str, str]:
    """The variables for one of the library's own processes."""
    defaults = dict.fromkeys(_THREADS, str(_threads_each(n_workers)))
    defaults["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"  # or the first worker takes 75% of a GPU
    values = {name: jax.config.values.get(name) for name in _SETTINGS}
    settings = {name.upper(): str(getattr(v, "value", v)) for name, v in values.items() if v is not None}
    return defaults | dict(os.environ) | settings


def _threads_each(n_workers: int) -> int:
    """The fewest threads that the user has set for any library, or else a share of the job's cores."""
    firsts = (os.environ.get(name, "").split(",")[0].strip() for name in _THREADS)  # OpenMP takes a list
    chosen = [int(first) for first in firsts if first.isdecimal() and int(first)]
    return min(chosen, default=max(usable_cores() // n_workers, 1))


def with_callers_settings(fun: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """`fun` for another thread, which would not see what `with jax.enable_x64():` and its like have set."""
    contexts = [getattr(jax, name.removeprefix("jax_"), None) for name in _SETTINGS]
    pairs = [(context, context.value) for context in contexts if hasattr(context, "value")]  # type: ignore[union-attr]

    def call(*arguments: PyTree) -> PyTree:
        with contextlib.ExitStack() as stack:
            for context, value in pairs:
                if context.value != value:  # type: ignore[union-attr]
                    stack.enter_context(context(value))  # type: ignore[misc]
            return fun(*arguments)

    return call
