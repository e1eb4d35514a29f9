"""The records of the earlier format versions, as those of the present one.

Versions 1 and 2 named a record and its keys after a class and its fields, and are read as version 3. The
state of an earlier `AutoMCBO` becomes an `EarlierState`, from which the present method starts.
"""

import math
from collections.abc import Callable

import jax
import numpy as np

from mcbo_jax.host.ledger import as_words
from mcbo_jax.problem.evaluation import Values
from mcbo_jax.results.sweep import Axes
from mcbo_jax.storage.schema import built
from mcbo_jax.xla.tracing import PyTree

Fields = dict[str, PyTree]


def migrated(kind: str, fields: Fields, version: int) -> PyTree:
    if version <= 2:
        return _OLD[kind](fields)
    return {3: _third, 4: _fourth, 5: _fifth}.get(version, built)(kind, fields)


def _fifth(kind: str, fields: Fields) -> PyTree:
    match kind:
        case "result" | "sweep":
            has_runs = np.ndim(fields["status"]) > len(fields.get("axes", ()))
            fields = fields | {"paid": None, "has_runs": has_runs, "is_stepwise": False}
            if kind == "sweep":
                fields["identity"] = _sweep_identity(fields["identity"], fields["axes"])
        case "sweep identity":
            return fields  # its sweep completes it
        case "run":
            fields = fields | {"paid": None, "fun_origin": ()}
        case "mcbo":
            lowest = fields.pop("lowest")
            frame = {
                "origin": lowest,
                "spreads": np.zeros_like(lowest),
                "balance": np.ones_like(lowest),
                "sharpness": np.ones(lowest.shape[:-1], lowest.dtype),
            }
            fields = fields | {"frame": built("frame", frame)}
    return built(kind, fields)


def _sweep_identity(fields: Fields, axes: Axes) -> PyTree:
    """Version 5 has the first calls of each problem's first point in the grid."""
    names, sizes = [name for name, _ in axes], [len(labels) for _, labels in axes]
    stride = math.prod(sizes[names.index("problem") + 1 :]) if "problem" in names else 0
    witnesses = tuple(
        (np.array([k * stride]), jax.tree.map(lambda leaf: leaf[None], first))
        for k, first in enumerate(fields.pop("witness"))
        if first is not None
    )
    return built("sweep identity", fields | {"fun": (), "samples": (), "witnesses": witnesses})


def _fourth(kind: str, fields: Fields) -> PyTree:
    match kind:
        case "result" | "sweep":
            return _fifth(kind, fields | {"history_evals": None, "fun_error": None})
        case "averages":
            return _fifth(kind, fields | dict.fromkeys(("waiting", "present", "earlier")))
        case "auto":
            return _fifth(kind, fields | {"scales": None})
        case "sweep identity":
            return _fifth(kind, fields | {"witness": (fields["witness"],)})
    return _fifth(kind, fields)


def _third(kind: str, fields: Fields) -> PyTree:
    match kind:
        case "result" | "sweep":
            return _fourth(kind, fields | {"noise": None})
        case "run":
            return _fifth(kind, fields | {"queue": None, "description": None, "is_paced": False})
        case "ledger":
            return _ledger(fields["hashes"], fields["values"])
        case "averages":
            return _fourth(kind, _renamed(fields, finalists="incumbents", finalist_draws="incumbent_draws"))
        case "auto":
            return _memory(_renamed(fields, averages="selection"))
        case "trades" | "strides" | "swarms" | "generation" | "samples" | "descent":
            return fields
    return _fourth(kind, fields)


def _ledger(hashes: np.ndarray, values: Values) -> PyTree:
    """Convert an old ledger, which was a ring for each run, with 0 in its free places."""
    order = np.argsort(hashes, axis=-1)
    index = (np.arange(len(order))[:, None], order) if order.ndim > 1 else order
    values = jax.tree.map(lambda leaf: leaf[index], values)
    failures = (~np.isfinite(values.objectives).all(axis=-1)).astype(np.int32)
    return built("ledger", {"words": as_words(hashes[index]), "failures": failures, "values": values})


def _renamed(fields: Fields, **names: str) -> Fields:
    return {names.get(key, key): value for key, value in fields.items()}


def _result(fields: Fields) -> Fields:
    return fields | {"n_grads": np.zeros_like(fields["n_evals"])[()], "aux": None, "evaluated": None}


def _sweep(fields: Fields) -> PyTree:
    fields = _renamed(_result(fields), _axes="axes")
    identity = _fourth("sweep identity", {"request": fields.pop("_origin"), "args": (), "witness": None})
    return _third("sweep", fields | {"identity": identity})


def _state(fields: Fields) -> PyTree:
    fields = _renamed(
        fields,
        evals="evaluations",
        failed="failures",
        memory="method",
        scale="constraint_scale",
        watch="stopping",
    )
    new = {
        "args_origin": np.zeros_like(fields["origin"]),
        "gradients": np.zeros_like(fields["evaluations"]),
        "witness": None,
        "ledger": None,
    }
    return _third("run", fields | new)


def _memory(fields: Fields) -> PyTree:
    used = {"agents": fields.pop("agents"), "others": (fields.pop("archive"), fields.pop("recent"))}
    return built("inheritance", used | {"weights": fields.pop("weights"), "unused": fields})


_OLD: dict[str, Callable[[Fields], PyTree]] = {
    "Result": lambda fields: _third("result", _result(fields)),
    "Sweep": _sweep,
    "State": _state,
    "Watch": lambda fields: built("stopping", fields),
    "Points": lambda fields: built("points", fields | {"aux": None}),
    "Swarm": lambda fields: _fifth("mcbo", _renamed(fields, slack="epsilon_level")),
    "Memory": _memory,
    "Chart": dict,
    "Frame": dict,
}
