"""The records of format versions 1 and 2, as those of the present one.

Those versions named a record and its keys after a class and its fields. They differ from each other only in
`AutoMCBO`'s state, of which the present method needs just the points.
"""

from collections.abc import Callable

import numpy as np

from mcbo_jax.storage.schema import RECORDS
from mcbo_jax.xla.tracing import PyTree

Fields = dict[str, PyTree]


def built(kind: str, fields: Fields) -> PyTree:
    """From the keys of the present version."""
    record = RECORDS[kind]
    if fields.keys() != record.attributes.keys():
        raise KeyError(f"a {kind} with the keys {list(fields)}")
    return record.build(**{record.attributes[key]: value for key, value in fields.items()})


def migrated(kind: str, fields: Fields) -> PyTree:
    return _OLD[kind](fields)


def _renamed(fields: Fields, **names: str) -> Fields:
    return {names.get(key, key): value for key, value in fields.items()}


def _result(fields: Fields) -> Fields:
    return fields | {"n_grads": np.zeros_like(fields["n_evals"])[()], "aux": None, "evaluated": None}


def _sweep(fields: Fields) -> PyTree:
    fields = _renamed(_result(fields), _axes="axes")
    identity = built("sweep identity", {"request": fields.pop("_origin"), "args": (), "witness": None})
    return built("sweep", fields | {"identity": identity})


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
    return built("run", fields | new)


def _memory(fields: Fields) -> PyTree:
    used = {"agents": fields.pop("agents"), "others": (fields.pop("archive"), fields.pop("recent"))}
    return built("inheritance", used | {"weights": fields.pop("weights"), "unused": fields})


_OLD: dict[str, Callable[[Fields], PyTree]] = {
    "Result": lambda fields: built("result", _result(fields)),
    "Sweep": _sweep,
    "State": _state,
    "Watch": lambda fields: built("stopping", fields),
    "Points": lambda fields: built("points", fields | {"aux": None}),
    "Swarm": lambda fields: built("mcbo", _renamed(fields, slack="epsilon_level")),
    "Memory": _memory,
    "Chart": dict,
    "Frame": dict,
}
