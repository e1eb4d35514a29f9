"""The file format: the records that a file may hold, and their keys. docs/long-runs.md describes the rest.

The strings on the left are the format, and change only with `VERSION`, a step in `migrations` and a new file
in `tests/data`. The classes and attributes on the right are free to be renamed.

The states of the default method's operators are not listed. They are saved as plain named tuples, and a run
whose operators have changed starts them afresh, so an operator can be added or changed without a new version.
"""

import sys
from collections.abc import Callable
from typing import NamedTuple

from mcbo_jax.core.normalization import Normalization
from mcbo_jax.core.stopping import StoppingState
from mcbo_jax.core.types import Points, Trials
from mcbo_jax.engine.queue import Queue
from mcbo_jax.engine.result import Result, Rows
from mcbo_jax.engine.state import State, Witness
from mcbo_jax.engine.sweep_result import Identity, Sweep
from mcbo_jax.methods.auto.archive import Archive
from mcbo_jax.methods.auto.history import History
from mcbo_jax.methods.auto.neighbourhoods import Neighbourhoods
from mcbo_jax.methods.auto.noise import Averages
from mcbo_jax.methods.auto.operators import OPERATORS
from mcbo_jax.methods.auto.state import AutoState, Credit
from mcbo_jax.methods.mcbo.method import MCBOState
from mcbo_jax.methods.tuning import Inheritance
from mcbo_jax.model.auxiliary import Coded
from mcbo_jax.model.evaluation import Values
from mcbo_jax.model.ledger import Ledger

FORMAT, VERSION = "mcbo_jax", 4


class Record(NamedTuple):
    build: Callable[..., object]
    attributes: dict[str, str]  # by their keys in the file


def _record(build: Callable[..., object], same: str = "", **others: str) -> Record:
    """`same` lists the keys whose attributes have, for now, the same names."""
    return Record(build, {key: key for key in same.split()} | others)


_RESULT = (
    "x fun weights feasible violation n_steps n_evals n_failed n_grads status history history_steps "
    "state names maximize aux evaluated noise"
)
RECORDS = {
    "result": _record(Result, _RESULT),
    "sweep": _record(Sweep, f"{_RESULT} figures n_done", axes="_axes", identity="_identity"),
    "sweep identity": _record(Identity, "request args witness"),
    "evaluations": _record(Rows, "x fun violation aux"),
    "run": _record(
        State,
        "key step bounds origin args_origin stopping witness asked queue ledger widths description is_paced",
        evaluations="evals",
        failures="failed",
        gradients="grads",
        method="memory",
        constraint_scale="scale",
    ),
    "stopping": _record(StoppingState, "champions violation gains"),
    "witness": _record(Witness, "x values"),
    "ledger": _record(Ledger, "words failures values"),
    "queue": _record(Queue, "trials stage ticket values"),
    "trials": _record(Trials, "x step row operator parent parent_x draws repaired"),
    "values": _record(Values, "objectives inequality equality aux"),
    "coded": _record(Coded, "data kind"),
    "points": _record(Points, "x f violation aux"),
    "normalization": _record(Normalization, "ideal extent"),
    "inheritance": _record(Inheritance, "agents others weights unused"),
    "mcbo": _record(MCBOState, "agents weights lowest epsilon_level blend"),
    "auto": _record(
        AutoState,
        "agents neighbourhoods normalization epsilon_level weights archive history selection credit repairs "
        "operators",
    ),
    "neighbourhoods": _record(Neighbourhoods, "directions order codes neighbours"),
    "archive": _record(Archive, "members candidates extremes"),
    "history": _record(History, "x f constraints violation written"),
    "credit": _record(Credit, "gains trials"),
    "averages": _record(Averages, "draws incumbents incumbent_draws variance"),
}


# The operators' states, which are plain named tuples in a file, by their names and fields.
OPERATOR_STATES = {
    (kind.__name__, kind._fields): kind
    for operator in OPERATORS
    for kind in vars(sys.modules[type(operator).__module__]).values()
    if isinstance(kind, type) and hasattr(kind, "_fields") and ".operators." in kind.__module__
}
