"""The file format: the records that a file may hold, and their keys. docs/file-format.md describes the rest.

The strings on the left are the format, and change only with `VERSION`, a step in `migrations` and a new file
in `tests/data`. The classes and attributes on the right are free to be renamed.

The states of the default method's operators are not listed. They are saved as plain named tuples, and a run
whose operators have changed starts them afresh, so an operator can be added or changed without a new version.
"""

import dataclasses
import functools
import sys
from typing import NamedTuple

import numpy as np

from mcbo_jax.host.ledger import Ledger
from mcbo_jax.host.queue import Queue
from mcbo_jax.kernel.state import FirstCalls, Progress, State
from mcbo_jax.kernel.stopping import StoppingState
from mcbo_jax.kernel.tape import Rows
from mcbo_jax.methods.auto import operators
from mcbo_jax.methods.auto.archive import Archive
from mcbo_jax.methods.auto.finalists import Waiting
from mcbo_jax.methods.auto.history import EvaluationLog
from mcbo_jax.methods.auto.measurement import Measured
from mcbo_jax.methods.auto.neighbourhoods import Neighbourhoods
from mcbo_jax.methods.auto.noise import Averages
from mcbo_jax.methods.auto.scales import Scales
from mcbo_jax.methods.auto.state import AutoState, Credit, EarlierState
from mcbo_jax.methods.mcbo.frame import Frame
from mcbo_jax.methods.mcbo.method import MCBOState
from mcbo_jax.methods.normalization import Normalization
from mcbo_jax.methods.points import Points, Trials
from mcbo_jax.problem.auxiliary import Coded
from mcbo_jax.problem.evaluation import Values
from mcbo_jax.results.pytree import Remark
from mcbo_jax.results.result import Result
from mcbo_jax.results.snapshot import Identity, Snapshot
from mcbo_jax.results.sweep import Sweep, SweepIdentity
from mcbo_jax.xla.tracing import PyTree

FORMAT, VERSION = "mcbo_jax", 6
_REMARKS = ("is_stepwise", "fun_origin")


class Record(NamedTuple):
    cls: type
    attributes: dict[str, str]  # by their keys in the file. One with a dot is that of a part


def _record(cls: type, same: str = "", **others: str) -> Record:
    """`same` lists the keys whose attributes have, for now, the same names."""
    return Record(cls, {key: key for key in same.split()} | others)


def fields_of(record: Record, value: object) -> list[PyTree]:
    """The value's attributes, in the order of the keys. Those that a run lacks before it begins are None."""
    paths = (attribute.split(".") for attribute in record.attributes.values())
    return [functools.reduce(lambda part, name: getattr(part, name, None), path, value) for path in paths]


def built(kind: str, fields: dict[str, PyTree]) -> PyTree:
    """Build the object from the keys of the present version."""
    record = RECORDS[kind]
    if fields.keys() != record.attributes.keys():
        raise KeyError(f"a {kind} with the keys {list(fields)}")
    attributes = {
        record.attributes[key]: Remark(value) if key in _REMARKS else value for key, value in fields.items()
    }
    return _snapshot(attributes) if record.cls is Snapshot else record.cls(**attributes)


def _snapshot(attributes: dict[str, PyTree]) -> Snapshot:
    state, identity = (
        {name.removeprefix(part): attributes.pop(name) for name in list(attributes) if name.startswith(part)}
        for part in ("state.", "identity.")
    )
    widths, (*lead, _, d), dtype = state.pop("widths"), identity["bounds"].shape, identity["bounds"].dtype
    if state["memory"] is None:
        return Snapshot(
            Progress(*(state[f.name] for f in dataclasses.fields(Progress))),
            Identity(**identity),
            **attributes,
        )
    if state["first_calls"] is None:  # a run that began in version 1 or 2 knows only their widths
        x, f, g, h = (np.empty((*lead, 0, width), dtype) for width in (d, *widths))
        state["first_calls"] = FirstCalls(x, Values(f, g, h))
    return Snapshot(State(**state), Identity(**identity), **attributes)


_RESULT = (
    "x fun weights feasible violation n_steps n_evals n_failed n_grads status history history_steps "
    "state names maximize aux evaluated noise history_evals fun_error"
)
_PRIVATE = {"paid": "_paid", "has_runs": "_has_runs", "is_stepwise": "_is_stepwise"}
RECORDS = {
    "result": _record(Result, _RESULT, **_PRIVATE),
    "sweep": _record(Sweep, f"{_RESULT} figures n_done", **_PRIVATE, axes="_axes", identity="_identity"),
    "sweep identity": _record(SweepIdentity, "request args fun samples", witnesses="first_calls"),
    "evaluations": _record(Rows, "x fun violation aux"),
    "run": _record(
        Snapshot,
        key="state.key",
        step="state.step",
        bounds="identity.bounds",
        origin="identity.request",
        args_origin="identity.args",
        fun_origin="identity.fun",
        stopping="state.stopping",
        witness="state.first_calls",
        asked="asked",
        queue="queue",
        ledger="ledger",
        paid="paid",
        widths="state.widths",
        description="identity.description",
        is_paced="identity.is_paced",
        evaluations="state.evals",
        failures="state.failed",
        gradients="state.grads",
        method="state.memory",
        constraint_scale="state.scale",
    ),
    "stopping": _record(StoppingState, "champions violation gains"),
    "witness": _record(FirstCalls, "x values"),
    "ledger": _record(Ledger, "words failures values"),
    "queue": _record(Queue, "trials stage ticket values"),
    "trials": _record(Trials, "x step row operator parent parent_x draws repaired"),
    "values": _record(Values, "objectives inequality equality aux"),
    "coded": _record(Coded, "data kind"),
    "points": _record(Points, "x f violation aux"),
    "normalization": _record(Normalization, "ideal extent"),
    "inheritance": _record(EarlierState, "agents others weights unused"),
    "mcbo": _record(MCBOState, "agents weights frame epsilon_level blend"),
    "frame": _record(Frame, "origin spreads balance sharpness"),
    "auto": _record(
        AutoState,
        "agents neighbourhoods normalization scales epsilon_level weights archive history selection credit "
        "repairs operators",
    ),
    "scales": _record(Scales, "first usual"),
    "neighbourhoods": _record(Neighbourhoods, "directions order codes neighbours"),
    "archive": _record(Archive, "members candidates extremes"),
    "history": _record(EvaluationLog, "x f constraints violation written"),
    "credit": _record(Credit, "gains trials"),
    "averages": _record(Averages, "draws incumbents incumbent_draws variance waiting present earlier"),
    "waiting": _record(Waiting, "points stays"),
    "measured": _record(Measured, "points draws squares expected"),
}


# The operators' states, which are plain named tuples in a file, by their names and fields.
OPERATOR_STATES = {
    (kind.__name__, kind._fields): kind
    for name, module in list(sys.modules.items())
    if name.startswith(f"{operators.__name__}.")
    for kind in vars(module).values()
    if isinstance(kind, type) and hasattr(kind, "_fields") and kind.__module__ == name
}
