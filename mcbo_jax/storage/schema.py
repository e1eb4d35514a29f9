"""The file format: the records that a file may hold, and their keys. docs/long-runs.md describes the rest.

The strings on the left are the format, and change only with `VERSION`, a step in `migrations` and a new file
in `tests/data`. The classes and attributes on the right are free to be renamed.
"""

from collections.abc import Callable
from typing import NamedTuple

from mcbo_jax.core.normalization import Normalization
from mcbo_jax.core.stopping import StoppingState
from mcbo_jax.core.types import Points
from mcbo_jax.engine.result import Result, Rows
from mcbo_jax.engine.state import Inheritance, State, Witness
from mcbo_jax.engine.sweep_result import Identity, Sweep
from mcbo_jax.methods.auto.averaging import Averages
from mcbo_jax.methods.auto.descent import Descent
from mcbo_jax.methods.auto.neighbourhoods import Neighbourhoods
from mcbo_jax.methods.auto.regression import Samples
from mcbo_jax.methods.auto.shares import Credit
from mcbo_jax.methods.auto.state import AutoState
from mcbo_jax.methods.auto.strides import Strides
from mcbo_jax.methods.auto.swarms import Generation, Swarms
from mcbo_jax.methods.auto.trading import Trades
from mcbo_jax.methods.mcbo.method import MCBOState
from mcbo_jax.model.auxiliary import Coded
from mcbo_jax.model.evaluation import Values
from mcbo_jax.model.ledger import Entries

FORMAT, VERSION = "mcbo_jax", 3


class Record(NamedTuple):
    build: Callable[..., object]
    attributes: dict[str, str]  # by their keys in the file


def _record(build: Callable[..., object], same: str = "", **others: str) -> Record:
    """`same` lists the keys whose attributes have, for now, the same names."""
    return Record(build, {key: key for key in same.split()} | others)


_RESULT = (
    "x fun weights feasible violation n_steps n_evals n_failed n_grads status history history_steps "
    "state names maximize aux evaluated"
)
RECORDS = {
    "result": _record(Result, _RESULT),
    "sweep": _record(Sweep, f"{_RESULT} figures n_done", axes="_axes", identity="_identity"),
    "sweep identity": _record(Identity, "request args witness"),
    "evaluations": _record(Rows, "x fun violation aux"),
    "run": _record(
        State,
        "key step bounds origin args_origin stopping witness asked ledger widths",
        evaluations="evals",
        failures="failed",
        gradients="grads",
        method="memory",
        constraint_scale="scale",
    ),
    "stopping": _record(StoppingState, "champions violation gains"),
    "witness": _record(Witness, "x values"),
    "ledger": _record(Entries, "hashes values written"),
    "values": _record(Values, "objectives inequality equality aux"),
    "coded": _record(Coded, "data kind"),
    "points": _record(Points, "x f violation aux"),
    "normalization": _record(Normalization, "ideal extent"),
    "inheritance": _record(Inheritance, "agents others weights unused"),
    "mcbo": _record(MCBOState, "agents weights lowest epsilon_level blend"),
    "auto": _record(
        AutoState,
        "agents neighbourhoods normalization archive recent credit corrections donors trades strides "
        "epsilon_level weights swarms samples descent influence averages",
    ),
    "neighbourhoods": _record(Neighbourhoods, "directions order codes neighbours"),
    "trades": _record(Trades, "traded tried"),
    "strides": _record(Strides, "lengths gains"),
    "credit": _record(Credit, "gains trials"),
    "swarms": _record(
        Swarms,
        "weights sharpness consensus average step_size factor path population largest level best idle "
        "rugged generation",
    ),
    "generation": _record(Generation, "sums shift stretch"),
    "samples": _record(Samples, "x f constraints written"),
    "descent": _record(Descent, "ahead iterate previous jacobian multipliers curvature run age"),
    "averages": _record(Averages, "draws finalists finalist_draws variance"),
}
