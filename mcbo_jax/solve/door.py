"""What all the front doors do on the way in."""

import contextlib
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
from jax.sharding import Mesh

from mcbo_jax.engine.devices import make_mesh, own_mesh
from mcbo_jax.engine.engine import Output
from mcbo_jax.engine.plan import Job
from mcbo_jax.model import checks
from mcbo_jax.model.problem import Problem
from mcbo_jax.xla.compiler import caching_short_programs, setting
from mcbo_jax.xla.forks import check_not_forked
from mcbo_jax.xla.placement import Device, first_cpu, solving_on
from mcbo_jax.xla.tracing import PyTree, Table, is_traced, under_jit


class Place(NamedTuple):
    """Where a solve runs."""

    staged: bool  # whether it is inside a caller's `jit`
    mesh: Mesh | None  # the devices that its work is spread over
    callers_mesh: Mesh | None


@contextlib.contextmanager
def entering(problem: Problem, devices: object, *inputs: PyTree) -> Iterator[Place]:
    """The context of every solve. It allows the solver's own transfers, and chooses where it runs.

    A solve whose points Python evaluates runs on the CPU, unless `devices` names another device. It is in
    float64 and waits for Python at every step, and an accelerator's memory is better left to the objective.
    """
    check_not_forked()
    mesh, staged = make_mesh(devices), under_jit()
    with contextlib.ExitStack() as contexts:
        contexts.enter_context(jax.transfer_guard("allow"))
        contexts.enter_context(caching_short_programs())
        if isinstance(problem, Problem) and (problem.host or problem.fun is None):
            device, mesh = _one_device(mesh), None
            if not (staged or is_traced(inputs)):
                contexts.enter_context(solving_on(device))
        yield Place(staged, mesh, contexts.enter_context(own_mesh(mesh)))


def _one_device(mesh: Mesh | None) -> Device:
    if mesh is not None and mesh.size > 1:
        raise ValueError(
            "devices spreads JAX objectives only. For a host objective, pass workers= or executor= instead, "
            "and at most one device for the solver's own steps."
        )
    return first_cpu() if mesh is None else mesh.devices.flat[0]


def checked_output(
    record: Callable[[PyTree, Table], PyTree] | None, every: object, keep: bool = False
) -> Output:
    checks.function("record", record, "(x, f)")
    return Output(record, checks.whole("record_every", every, 1), bool(keep))


def for_debugging(job: Job) -> Job:
    """Under `disable_jit`, `fun` is called at every step with known values.

    The solver's own steps stay compiled.
    """
    if (
        not setting("jax_disable_jit")
        or job.traced
        or job.mesh is not None
        or job.plan.traits.gradients
        or job.stepwise
    ):
        return job
    return job._replace(in_python=True)
