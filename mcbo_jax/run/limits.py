"""Refusing what cannot fit in memory, before anything is allocated."""

import math
import sys
import warnings
from collections.abc import Callable

import jax
import numpy as np
from jax.sharding import Mesh

from mcbo_jax.kernel.plan import Plan
from mcbo_jax.methods.base import Method
from mcbo_jax.methods.context import Facts
from mcbo_jax.problem.evaluation import Values
from mcbo_jax.run.budget import last_step
from mcbo_jax.run.devices import device_of
from mcbo_jax.run.job import Job
from mcbo_jax.run.machine import host_bytes
from mcbo_jax.xla.placement import Device, default_device
from mcbo_jax.xla.tracing import PyTree

MOST_OBJECTIVES, _MANY_OBJECTIVES = 1000, 64
_MANY_VARIABLES = 10**5
_ALWAYS_FITS = 2**26  # bytes, for which the system is not asked


class TooLargeError(MemoryError, ValueError):
    """A request that would not fit. It is caught as either of its bases."""


def device_bytes(device: Device = None) -> float:
    """The memory of this device, or of the default one."""
    device = device or default_device()
    if device.platform == "cpu":
        return host_bytes()
    # Only JAX's default allocator keeps statistics. Any other may take the whole card.
    allowed = (device.memory_stats() or {}).get("bytes_limit")
    return allowed or getattr(device, "device_memory_bytes_limit", 0) or sys.maxsize


def refuse_above(needed: float, available: Callable[[], float], what: str, way_out: str) -> None:
    if needed > _ALWAYS_FITS and needed > (there := available()):
        raise TooLargeError(
            f"{what} would need about {needed / 2**30:,.1f} GiB of memory, "
            f"but there are {there / 2**30:,.1f} GiB. {way_out}"
        )


def tree_bytes(tree: PyTree) -> int:
    return sum(
        int(leaf.size) * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree) if hasattr(leaf, "dtype")
    )


def point_bytes(facts: Facts, like: Values | None = None) -> int:
    """The size of one evaluated point, with its aux if `like` is given."""
    aux = jax.tree.leaves(like and like.aux)
    own = (facts.n_variables + facts.n_objectives + 2) * facts.dtype.itemsize
    return own + sum(math.prod(leaf.shape[1:]) * leaf.dtype.itemsize for leaf in aux)


def run_bytes(plan: Plan, method: Method, device: Device, like: Values | None = None) -> tuple[int, int]:
    """What one run keeps on each device, and what it needs on top while it takes a step."""
    facts, footprint = plan.facts, method._footprint_for(plan.facts)
    facts = facts._replace(n_variables=-(-facts.n_variables // plan.shards)) if plan.columns else facts
    point, size = point_bytes(facts, like), facts.dtype.itemsize
    constraints = 4 * max(plan.proposals, facts.n_agents) * facts.n_constraints
    jacobians = 4 * plan.jacobians * facts.n_objectives * facts.n_variables
    kept = footprint.kept_points * point + footprint.other_floats * size
    table = footprint.cpu_table if device.platform == "cpu" else footprint.accelerator_table
    return kept, footprint.working_points * point + (constraints + jacobians + table) * size


def check_objectives(m: int) -> None:
    way_out = "If fun returns residuals, return their norm, or pass them as constraints or as aux."
    if m > MOST_OBJECTIVES:
        raise ValueError(f"fun returned {m:,} objectives, and {MOST_OBJECTIVES:,} are the most. {way_out}")
    if m > _MANY_OBJECTIVES:
        warnings.warn(f"With {m} objectives, almost no point dominates another. {way_out}", stacklevel=2)


def check_points(method: Method, n: int, d: int, mesh: Mesh | None) -> None:
    """A first check, of the points alone, since even to describe millions of variables takes long."""
    if d <= _MANY_VARIABLES:
        return
    footprint = method._footprint_for(Facts(n, _MANY_VARIABLES, np.dtype(np.float32)))
    needed = (footprint.kept_points + footprint.working_points) * d * 4 / (1 if mesh is None else mesh.size)
    what = f"{n:,} agents with {d:,} variables"
    refuse_above(
        needed, lambda: max(device_bytes(device_of(mesh, None)), host_bytes()), what, "Lower n_agents."
    )


def check_runs(
    plan: Plan, method: Method, device: Device, like: Values | None = None, n_runs: int = 1
) -> None:
    facts, (kept, working) = plan.facts, run_bytes(plan, method, device, like)
    aux = point_bytes(facts, like) - point_bytes(facts)
    sizes = {
        "variables": facts.n_variables,
        "objectives": facts.n_objectives,
        "constraints": facts.n_constraints,
        "bytes of aux": aux,
    }
    named = [f"{size:,} {name}" for name, size in sizes.items() if size > (2 if name == "objectives" else 0)]
    what = f"{facts.n_agents:,} agents with {', '.join(named)}"
    what += f" in each of {n_runs:,} runs" * (n_runs > 1)
    way_out = "Lower n_runs, or use sweep with reduce=." if n_runs > 1 else "Lower n_agents."
    way_out += " Or merge the constraints, by their maximum." * (facts.n_constraints > facts.n_variables)
    way_out += " Or let aux hold less." * (aux > point_bytes(facts))
    refuse_above(
        kept * (2 * n_runs if n_runs > 1 else 1) + working, lambda: device_bytes(device), what, way_out
    )


def check_job(job: Job, n_runs: int, record_bytes: int) -> None:
    """Refuse runs that would not fit with their history and their kept evaluations.

    With `tol`, `max_time` or a callback they may end long before their budget, so only the runs are checked.
    """
    plan, controls, steps = job.plan, job.controls, last_step(job)
    check_runs(plan, job.method, job.device, job.outputs, n_runs)
    may_end_early = job.setup.tol is not None or controls.callback is not None or controls.deadline < math.inf
    if may_end_early and not job.is_traced:
        return
    entries = n_runs * (steps // controls.record_every + 1)
    way_out = "Raise record_every, or let record return less."
    refuse_above(2 * record_bytes * entries, host_bytes, f"A history of {entries:,} entries", way_out)
    kept = n_runs * (plan.n_first + steps * plan.proposals) * controls.keep
    way_out = "Lower the budget, or drop keep=True and use record=."
    refuse_above(
        3 * point_bytes(plan.facts, job.outputs) * kept, host_bytes, f"Keeping {kept:,} evaluations", way_out
    )


def check_asked(facts: Facts, n: int) -> None:
    way_out = "Ask for fewer at a time, and tell their values in between."
    refuse_above(12 * point_bytes(facts) * n, host_bytes, f"Asking for n = {n:,} points", way_out)


def check_unrolled(job: Job) -> None:
    steps, n_runs = last_step(job), job.controls.n_runs or 1
    what = f"An unrolled gradient of {steps:,} steps with {job.plan.facts.n_variables:,} variables"
    way_out = 'Lower n_steps, or pass gradient="implicit", whose memory does not grow with the steps.'
    needed = run_bytes(job.plan, job.method, job.device)[0] // 2 * steps * n_runs
    refuse_above(needed, lambda: device_bytes(job.device), what, way_out)
