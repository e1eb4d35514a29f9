"""Shortening the wait for compiled programs."""

import contextlib
import os
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor

import jax

_LEAST_SECONDS = "jax_persistent_cache_min_compile_time_secs"


def quick_options(platform: str | None) -> dict[str, bool | int] | None:
    """Options that halve a CPU's compile time at the same warm speed. A caller's `jit` can take none."""
    if platform != "cpu":
        return None
    older = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else {}
    return {"xla_backend_optimization_level": 1, **older}


def compile_side_by_side(programs: Iterable[jax.stages.Lowered]) -> None:
    """Compile each program while the next is being traced. Calls of them then find them ready."""
    with ThreadPoolExecutor(4) as pool:
        for future in [pool.submit(program.compile) for program in programs]:
            future.result()


@contextlib.contextmanager
def caching_short_programs() -> Iterator[None]:
    """JAX's persistent cache skips what compiles in under a second. Unless the user chose that, waive it."""
    chosen = getattr(jax.config, _LEAST_SECONDS) != 1 or _LEAST_SECONDS.upper() in os.environ
    if chosen or not jax.config.jax_compilation_cache_dir:
        yield
        return
    jax.config.update(_LEAST_SECONDS, 0.0)
    try:
        yield
    finally:
        jax.config.update(_LEAST_SECONDS, 1.0)
