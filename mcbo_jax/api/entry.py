"""What every entry point does on the way in: it finds out where it stands, and checks the plain arguments."""

import contextlib
import math
import time
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from mcbo_jax.methods.auto.method import AutoMCBO
from mcbo_jax.methods.base import Method
from mcbo_jax.problem import checks
from mcbo_jax.problem.problem import Problem
from mcbo_jax.run.devices import check_can_spread, make_mesh, own_mesh
from mcbo_jax.run.job import Controls
from mcbo_jax.xla.compiler import caching_short_programs
from mcbo_jax.xla.forks import check_not_forked
from mcbo_jax.xla.placement import Device, first_cpu, solving_on
from mcbo_jax.xla.tracing import AnyArray, PyTree, is_traced, under_jit


class Place(NamedTuple):
    """Where a solve runs."""

    is_staged: bool  # whether it is inside a caller's `jit`
    is_transformed: bool  # that, or whether any input is traced
    mesh: Mesh | None  # the devices that its work is spread over
    callers_mesh: Mesh | None


@contextlib.contextmanager
def entering(problem: Problem, devices: object, *inputs: PyTree) -> Iterator[Place]:
    """The context of every solve. It allows the solver's own transfers, and chooses where it runs.

    A solve whose points Python evaluates runs on the CPU, unless `devices` names another device. It is in
    float64 and waits for Python at every step, and an accelerator's memory is better left to the objective.
    """
    check_not_forked()
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a Problem, got {problem!r:.80}. Pass Problem(fun, lower, upper).")
    mesh, staged = make_mesh(devices), under_jit()
    is_transformed = staged or is_traced(inputs)
    with contextlib.ExitStack() as contexts:
        contexts.enter_context(jax.transfer_guard("allow"))
        contexts.enter_context(caching_short_programs())
        if problem.host or problem.fun is None:
            device, mesh = _one_device(mesh), None
            if not is_transformed:
                contexts.enter_context(solving_on(device))
        check_can_spread(mesh)
        yield Place(staged, is_transformed, mesh, contexts.enter_context(own_mesh(mesh)))


def _one_device(mesh: Mesh | None) -> Device:
    if mesh is not None and mesh.size > 1:
        raise ValueError(
            "devices spreads JAX objectives only. For a host objective, pass workers= or executor= instead, "
            "and at most one device for the solver's own steps."
        )
    return first_cpu() if mesh is None else mesh.devices.flat[0]


def checked_controls(*fields: Any) -> Controls:
    """`Controls` from the user's values for its first fields, with counts as ints and the deadline set."""
    given = Controls(*fields)
    checks.function("record", given.record, "(x, f)")
    checks.function("callback", given.callback, "(x, f)")
    least = {"n_steps": 0, "max_evals": 0, "n_runs": 1, "workers": 1}
    counts: dict[str, Any] = {"max_evals": math.inf, "keep": bool(given.keep)}
    counts |= {
        k: checks.whole(k, getattr(given, k), n) for k, n in least.items() if getattr(given, k) is not None
    }
    if given.max_time is not None:
        checks.number("max_time", given.max_time, finite=False)
        counts["deadline"] = time.monotonic() + given.max_time
    return given._replace(record_every=checks.whole("record_every", given.record_every, 1), **counts)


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


def key_words(key: PyTree) -> AnyArray:
    """The two words of `jax.random.key(key)`, or of a JAX key."""
    if isinstance(key, int | np.integer) and not isinstance(key, bool):
        return np.array([(int(key) >> 32) % 2**32 if key >= 0 else 0, int(key) % 2**32], np.uint32)
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", None)
    if (
        shape == (4,) and dtype == np.uint32
    ):  # what `PRNGKey` gives under the generators "rbg" and "unsafe_rbg"
        return key_words(jax.random.wrap_key_data(key, impl="rbg"))
    if dtype is not None and shape == () and jnp.issubdtype(dtype, jax.dtypes.prng_key):
        words = jax.random.key_data(key)
        return words if words.shape == (2,) else jax.random.bits(key, (2,), np.uint32)
    if dtype is not None and shape == () and jnp.issubdtype(dtype, np.integer):
        return jax.random.key_data(jax.random.key(key, impl="threefry2x32"))
    if shape == (2,) and dtype == np.uint32:
        return key
    raise TypeError(f"key must be an int or one JAX key, got {key!r:.80}. For several runs, pass n_runs.")
