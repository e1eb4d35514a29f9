"""Refusing what cannot fit in memory, before anything is allocated."""

import math
import warnings
from collections.abc import Callable

import jax

from mcbo_jax.methods.context import Facts
from mcbo_jax.methods.tuning import Traits
from mcbo_jax.model.evaluation import Values
from mcbo_jax.model.resources import host_bytes
from mcbo_jax.xla.placement import Device, default_device
from mcbo_jax.xla.tracing import PyTree

MOST_OBJECTIVES, _MANY_OBJECTIVES = 1000, 64
_ALWAYS_FITS = 2**26  # bytes, for which the system is not asked


class TooLargeError(MemoryError, ValueError):
    """A request that would not fit. It is caught as either of its bases."""


def device_bytes(device: Device = None) -> float:
    """The memory of this device, or of the default one."""
    return ((device or default_device()).memory_stats() or {}).get("bytes_limit") or host_bytes()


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


def aux_bytes(like: Values | None) -> int:
    """The size of one point's aux."""
    return sum(math.prod(leaf.shape[1:]) * leaf.dtype.itemsize for leaf in jax.tree.leaves(like and like.aux))


def point_bytes(facts: Facts, aux: int = 0) -> int:
    return (facts.n_variables + facts.n_objectives + 2) * facts.dtype.itemsize + aux


def run_bytes(facts: Facts, traits: Traits, aux: int = 0) -> tuple[int, int]:
    """What one run keeps, and what it needs on top while it takes a step."""
    point, size = point_bytes(facts, aux), facts.dtype.itemsize
    constraints = 4 * max(traits.proposals, facts.n_agents) * facts.n_constraints
    jacobians = 4 * traits.gradients * facts.n_objectives * facts.n_variables
    return traits.kept_rows * point + traits.other_floats * size, traits.working_rows * point + (
        constraints + jacobians
    ) * size


def check_objectives(m: int) -> None:
    way_out = "If fun returns residuals, return their norm, or pass them as constraints or as aux."
    if m > MOST_OBJECTIVES:
        raise ValueError(f"fun returned {m:,} objectives, and {MOST_OBJECTIVES:,} are the most. {way_out}")
    if m > _MANY_OBJECTIVES:
        warnings.warn(f"With {m} objectives, almost no point dominates another. {way_out}", stacklevel=2)


def check_runs(
    facts: Facts, traits: Traits, device: Device, aux: int = 0, n_runs: int = 1, devices: int = 1
) -> None:
    """Refuse runs that would not fit in memory. `devices` is how many share the columns of the points."""
    share = facts._replace(n_variables=-(-facts.n_variables // devices))
    kept, working = run_bytes(share, traits, aux)
    sizes = {
        "variables": facts.n_variables,
        "objectives": facts.n_objectives,
        "constraints": facts.n_constraints,
    }
    sizes["bytes of aux"] = aux
    named = [f"{size:,} {name}" for name, size in sizes.items() if size > (2 if name == "objectives" else 0)]
    what = f"{facts.n_agents:,} agents with {', '.join(named)}" + (
        f" in each of {n_runs:,} runs" * (n_runs > 1)
    )
    way_out = "Lower n_runs, or use sweep with reduce=." if n_runs > 1 else "Lower n_agents."
    way_out += " Or merge the constraints, by their maximum." * (facts.n_constraints > facts.n_variables)
    way_out += " Or let aux hold less." * (aux > point_bytes(facts))
    refuse_above(
        kept * (2 * n_runs if n_runs > 1 else 1) + working, lambda: device_bytes(device), what, way_out
    )


def check_history(entry_bytes: int, entries: int) -> None:
    way_out = "Raise record_every, or let record return less."
    refuse_above(2 * entry_bytes * entries, host_bytes, f"A history of {entries:,} entries", way_out)


def check_kept(point: int, evaluations: int) -> None:
    way_out = "Lower the budget, or drop keep=True and use record=."
    refuse_above(3 * point * evaluations, host_bytes, f"Keeping {evaluations:,} evaluations", way_out)


def check_asked(facts: Facts, n: int) -> None:
    way_out = "Ask for fewer at a time, and tell their values in between."
    refuse_above(12 * point_bytes(facts) * n, host_bytes, f"Asking for n = {n:,} points", way_out)


def check_unrolled(facts: Facts, traits: Traits, n_steps: int, n_runs: int) -> None:
    what = f"An unrolled gradient of {n_steps:,} steps with {facts.n_variables:,} variables"
    way_out = 'Lower n_steps, or pass gradient="implicit", whose memory does not grow with the steps.'
    refuse_above(run_bytes(facts, traits)[0] // 2 * n_steps * n_runs, device_bytes, what, way_out)
