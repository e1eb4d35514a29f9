"""Whether an earlier run, or sweep, is of the problem that is now asked for.

Four things are compared: the description of the variables and objectives, the bounds, checksums of the rest
of the request, and the values that a JAX objective gives at stored points. A checksum of 0 is not known.
"""

import dataclasses
import json
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from mcbo_jax.kernel.state import FirstCalls, outputs_of
from mcbo_jax.methods.settings import changes
from mcbo_jax.problem.arguments import Arguments, are_plain
from mcbo_jax.problem.choice import Choice
from mcbo_jax.problem.digest import checksum, digest
from mcbo_jax.problem.layout import Layout
from mcbo_jax.problem.problem import Problem
from mcbo_jax.problem.tables.columns import branch_labels
from mcbo_jax.problem.variables import Part, Variable
from mcbo_jax.results.result import Result
from mcbo_jax.results.snapshot import MIXED_ARGS, Identity
from mcbo_jax.results.sweep import Axes, Sweep, SweepIdentity
from mcbo_jax.run.budget import last_step
from mcbo_jax.run.job import Job
from mcbo_jax.run.staleness import changed_value
from mcbo_jax.xla.tracing import AnyArray, constant, is_traced, namespace

START_AFRESH = "To start afresh, pass another checkpoint path and no resume; x0=result.x gives a warm start."
_CARRY_OVER = (
    "To keep its data, start a new run with x0=table and f0=table, where table is the earlier result's "
    "table() with its columns renamed or added to fit, and with no resume and another checkpoint path."
)


class StaleError(ValueError):
    """A run holds values that `fun` does not give."""


def identity_of(job: Job) -> Identity:
    box, (request, args) = constant(job.setup.box), _checksums(job).reshape(2, 2)
    return Identity(namespace(box).stack(box[:2]), request, args, job.description, job.plan.facts.batch > 0)


def cell_checksum(job: Job, keeps_points: bool) -> int:
    """The checksum of a request within a sweep."""
    settings = job.plan.facts.n_agents, last_step(job), job.setup.tol, job.controls.record_every, keeps_points
    return checksum(str(identity_of(job).request.tolist()), job.setup.box, *settings)


def as_of_now(identity: Identity, args: Arguments) -> Identity:
    """The identity, with the second checksum of `args` taken now.

    `fun` may change an object in `args`, such as a counter, so either checksum counts as a match. Changing a
    bare array in place is changing the problem.
    """
    if is_traced(identity.args) or not identity.args[..., 0].any() or are_plain(args):
        return identity
    checksums = np.array(identity.args)
    checksums[..., 1] = digest(args)
    return dataclasses.replace(identity, args=checksums)


def noting_other_args(job: Job, was: Identity, now: Identity) -> Identity:
    """The earlier identity, with a mark if a checksum shows other `args`.

    That is for where nothing is refused.
    """
    xp = namespace(was, now)
    old, new = xp.moveaxis(was.args, -1, 0), xp.moveaxis(now.args, -1, 0)
    differs = (old[0] == 0) & (new[0] == 0) & (old[1] != 0) & (new[1] != 0) & (old[1] != new[1])
    if xp is np and _has_other_args(old.reshape(2, -1)[:, 0], new.reshape(2, -1)[:, 0]):
        differs = np.asarray(are_plain(job.args))
    marked = xp.stack(
        [xp.where(differs, 0, old[0]), xp.where(differs, np.uint32(MIXED_ARGS), old[1])], axis=-1
    )
    return dataclasses.replace(was, args=marked.astype(np.uint32))


def resumed_identity(job: Job, earlier: Result, now: Identity) -> Identity:
    """The identity of a run that goes on. It keeps the mark of one that has met other `args`."""
    assert earlier.state is not None
    args = noting_other_args(job, earlier.state.identity, now).args
    is_mixed = args[..., 1:] == np.uint32(MIXED_ARGS)
    return dataclasses.replace(now, args=namespace(args).where(is_mixed, args, now.args))


def is_checked(identity: Identity) -> bool:
    """Whether `check_same_run` has vouched for a run. Under a transformation it can compare little."""
    return not is_traced(identity) and bool(identity.request.any() and identity.args[..., 0].all())


def check_same_run(job: Job, earlier: Result, now: Identity) -> None:
    """The check before `minimize` goes on from a checkpoint or from `resume=`."""
    assert earlier.state is not None
    facts, was, outputs = job.plan.facts, earlier.state.identity, outputs_of(earlier.state.state)

    def require(what: str, old: object, new: object) -> None:
        if old != new:
            raise ValueError(f"The earlier run has {what} {old}, but this one has {new}. {START_AFRESH}")

    check_same_space(job, was, may_widen=False)
    n_runs = len(earlier.status) if np.ndim(earlier.status) else None
    require("n_agents and n_runs", (earlier.fun.shape[-2], n_runs), (facts.n_agents, job.controls.n_runs))
    if job.outputs is not None and outputs is not None:
        require("another shape: objectives, inequalities and equalities", outputs.widths, job.outputs.widths)
    require("the precision (set by host= and jax_enable_x64)", was.bounds.dtype.name, facts.dtype.name)
    if is_traced(now) or not now.request.any():  # under a transformation
        return
    old, new = (np.reshape(identity.request, (-1, 2))[0] for identity in (was, now))
    old_args, new_args = (np.reshape(identity.args, (-1, 2))[0] for identity in (was, now))
    other_problem, other_settings = (old != new) & (old != 0) & (new != 0)
    if other_problem or _has_other_args(old_args, new_args):
        raise ValueError(
            "The earlier run has other args, maximize, integer, tolerance, noisy or variables. "
            + START_AFRESH
        )
    if other_settings and job.controls.from_checkpoint:
        raise ValueError(
            "The checkpoint was made with another key, x0, weights or method: "
            "another method, other numbers in it, or another f0 or prefer. "
            f"To go on from it all the same, pass resume=load(path) and a new checkpoint path. {START_AFRESH}"
        )
    first = earlier if n_runs is None else jax.device_get(earlier).run(0)
    key = earlier.state.state.key.reshape(-1, 2)[0]
    check_same_function(job, first_calls_of(first), first, key, START_AFRESH)


def check_same_sweep(earlier: Result, axes: Axes, shape: tuple[int, ...], now: SweepIdentity) -> Sweep:
    is_same = isinstance(earlier, Sweep) and (earlier._axes, earlier._identity.request) == (axes, now.request)
    if not (isinstance(earlier, Sweep) and is_same and np.shape(earlier.status) == shape):
        raise ValueError(
            "The checkpoint holds another sweep: its grid, n_runs, problem, method, key or budget differs. "
            "Pass the same arguments, or another path."
        )
    if _has_other_args(earlier._identity.args, now.args):
        raise ValueError(
            "The checkpoint holds another sweep, with other args. Pass the same, or another path."
        )
    return earlier


def first_calls_of(result: Result) -> FirstCalls | None:
    return getattr(result.state and result.state.state, "first_calls", None)


def check_same_space(job: Job, identity: Identity, *, may_widen: bool) -> None:
    """The one check of what a state's numbers mean, for checkpoints, `resume=` and `Solver`."""
    layout, size = job.layout, identity.bounds.shape[-1]
    if size != layout.size:
        raise ValueError(
            f"The earlier run has another shape: its number of variables is {size}, but this one has "
            f"{layout.size}. {_CARRY_OVER}"
        )
    _check_same_meaning(identity.description, job.description)
    if is_traced(identity.bounds, job.setup.box):
        return
    was, now = np.asarray(identity.bounds).reshape(-1, 2, size)[0], np.stack(job.setup.box[:2])
    coarser = min(was.dtype, now.dtype, key=lambda dtype: dtype.itemsize)
    was, now = was.astype(coarser), now.astype(coarser)
    changed = np.flatnonzero((was != now).any(axis=0))
    is_narrower = (now[0] > was[0]) | (now[1] < was[1])
    harmful = [i for i in changed if is_narrower[i] or i in layout.discrete.choices]
    for i in (harmful or changed)[:1]:
        change = f"other bounds: x{layout.label(i)} lay in {was[:, i].tolist()}, not {now[:, i].tolist()}"
        if harmful or not may_widen:
            raise ValueError(f"The earlier run has {change}. {_CARRY_OVER}")


def _check_same_meaning(earlier: str | None, present: str) -> None:
    """Refuse a state whose numbers would now stand for something else.

    A file of version 3 or less has no description.
    """
    if earlier is None or earlier == present:
        return
    old, new = json.loads(earlier), json.loads(present)
    _check_names("variables", *([label for label, *_ in side["variables"]] for side in (old, new)))
    kinds = [_kinds_in_order(side["variables"]) for side in (old, new)]
    for (_, was), (label, now) in zip(*kinds):
        if was != now:
            _refuse(f"x{label} was {was}, and is now {now}")
    _check_names("objectives", old["names"] or [""], new["names"] or [""])
    for name in ("maximize", "noisy"):
        if old[name] != new[name]:
            _refuse(f"{name} was {old[name]}, and is now {new[name]}")


def _refuse(change: str) -> None:
    raise ValueError(f"The earlier run has other variables or objectives: {change:.600}. {_CARRY_OVER}")


def _check_names(what: str, old: list[str], new: list[str]) -> None:
    """Objectives may gain or lose their names. Any other change could mix up what the numbers mean."""
    if old != new and not (what == "objectives" and [""] in (old, new)):
        _refuse(
            f"the {what} were {', '.join(old) or 'one array'}, and are now {', '.join(new) or 'one array'}"
        )


def _kinds_in_order(variables: list[Any]) -> list[tuple[str, str]]:
    """The kind of variable at each flat entry."""
    return [(label, kind) for label, shape, kind in variables for _ in range(int(np.prod(shape)))]


def describe(problem: Problem, layout: Layout) -> str:
    """Describe the variables and objectives as JSON. The bounds may be traced, so the state holds those."""
    outputs = {"names": problem.names, "maximize": sorted(map(int, problem.maximize)), "noisy": problem.noisy}
    variables = [[part.label, list(part.shape), _kind(part, layout)] for part in layout.parts]
    return json.dumps({"variables": variables, "columns": branch_labels(layout), **outputs})


def _kind(part: Part, layout: Layout) -> str:
    kind = part.kind
    if isinstance(kind, Choice):
        return f"a choice of [{', '.join(map(_option, kind.options))}]"
    if getattr(kind, "step", None) is not None:
        return f"a number in steps of {float(kind.step):g} from {np.unique(kind.lower).tolist()}"  # type: ignore[union-attr]
    if kind is None:  # the checksum of the problem covers which of its entries are whole
        return "integer" if layout.is_integer[part.place].all() else "real"
    return type(kind).__name__.lower() + " on a log scale" * getattr(kind, "log", False)


def _option(option: object) -> str:
    if isinstance(option, Variable) or is_traced([option] if isinstance(option, jax.Array) else ()):
        return "..."
    if isinstance(option, dict):
        return f"{{{', '.join(sorted(f'{key!r}: {_option(value)}' for key, value in option.items()))}}}"
    if isinstance(option, list | tuple):
        return f"[{', '.join(map(_option, option))}]"
    if isinstance(option, np.generic | str | int | float | None):
        plain = option.item() if isinstance(option, np.generic) else option
        return repr(int(plain) if isinstance(plain, float) and plain.is_integer() else plain)
    return f"{getattr(option, '__name__', type(option).__name__)} #{digest(option):x}"


def _checksums(job: Job) -> AnyArray:
    """Checksums of the problem, of the settings, and twice of `args`. Files hold them: keep the formulas."""
    setup = job.setup
    if job.is_traced or is_traced(setup, job.args):
        numbers = getattr(setup.objective, "numbers", None)  # the `args` of a host objective
        return _traced_checksums(numbers)
    kinds = [kind for kind in job.layout.kinds if isinstance(kind, Variable)]
    variables = [
        kind.options if isinstance(kind, Choice) else getattr(kind, "log", "order") for kind in kinds
    ]
    extras = [digest(variables)] * bool(variables) + ["noisy"] * job.problem.noisy
    problem = checksum(
        job.args, "integer", job.layout.integer, "maximize", job.plan.maximize, setup.tolerance, extras
    )
    method = jax.tree.map(lambda leaf: np.asarray(leaf, job.plan.facts.dtype), job.method)
    settings = checksum(changes(method), setup.x0, setup.weights, job.key, setup.f0, job.prefer)
    return np.array([problem, settings, *[digest(job.args)] * 2], np.uint32)


def _traced_checksums(numbers: list[AnyArray] | None) -> AnyArray:
    """Under a transformation, only the numbers that a host objective gets have a checksum: the last one."""
    words = [np.zeros(1, np.uint32)] * 3
    xp, total = namespace(numbers), np.full(1, bool(numbers), np.uint32)
    for leaf in constant(numbers or []):
        bits = xp.real(xp.asarray(leaf)).astype(np.float32).ravel().view(np.uint32)
        mixed = (bits ^ (bits >> 15)) * (2 * xp.arange(len(bits), dtype=np.uint32) + np.uint32(0x9E3779B1))
        total = total * np.uint32(31) + (mixed ^ (mixed >> 13)).sum(dtype=np.uint32, keepdims=True)
    return xp.concatenate([*words, total])


def _has_other_args(known: Sequence[int] | np.ndarray, now: Sequence[int] | np.ndarray) -> bool:
    return bool(now[0] and any(known[:1]) and now[0] not in known)


def check_same_function(
    job: Job, first: FirstCalls | None, earlier: Result | None, key: AnyArray | None, way_out: str
) -> None:
    if (values := changed_value(job, first, earlier, key)) is not None:
        raise changed_function(*values, way_out)


def changed_function(was: float, now: float, way_out: str) -> StaleError:
    return StaleError(
        f"fun gave {was:.8g} in the earlier run where it now gives {now:.8g}, so its code "
        f"has changed, or a value that it reads from args, a closure or a global. {way_out}"
    )
