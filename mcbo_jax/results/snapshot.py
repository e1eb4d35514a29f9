"""All that a run needs to go on, as `Result.state` and `Solver` hand it to the user."""

import dataclasses
import json
from typing import Any

import jax

from mcbo_jax.kernel.state import Progress
from mcbo_jax.kernel.tape import Rows
from mcbo_jax.results.pytree import STATIC, Remark
from mcbo_jax.xla.tracing import AnyArray, PyTree

MIXED_ARGS = 2**32 - 1  # the second checksum of `args`, once a state has met others


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Identity:
    """What tells a run from one of another problem. `run/identity.py` makes it and compares it."""

    bounds: AnyArray
    request: AnyArray  # checksums of the problem and of the settings, or 0 where they are not known
    args: AnyArray  # likewise of `args`: at the start, and when the run was saved
    description: str | None = dataclasses.field(metadata=STATIC)  # of the variables and the objectives
    is_paced: bool = dataclasses.field(metadata=STATIC)  # whether a small budget chose the size of its steps
    # Checksums of a host objective, at the start and when the run was saved. See `host/edits.py`.
    fun: Remark[tuple[int, ...]] = dataclasses.field(default=Remark(()), metadata=STATIC)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Snapshot:
    """An opaque pytree. Pass it to `Solver`; its fields are private."""

    state: Progress  # a `State`, once the run has begun. Nothing else here enters a program
    identity: Identity
    asked: AnyArray | None = None  # what `Solver.ask` returned last, until it is told
    queue: PyTree = None  # the host's `Queue` and `Ledger`, if the points pass through Python
    ledger: PyTree = None
    paid: Rows | None = None  # see `host/paid.py`. A negative violation marks a row that only fills the table

    def replace(self, **changes: Any) -> "Snapshot":
        return dataclasses.replace(self, **changes)


def inner_columns(snapshot: Snapshot | None) -> dict[str, list[str]]:
    """For each choice whose options hold variables, the names of its columns in a table."""
    description = snapshot and snapshot.identity.description
    return json.loads(description)["columns"] if description else {}
