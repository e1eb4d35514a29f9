"""Everything that a run needs to go on."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from mcbo_jax.core.stopping import StoppingState
from mcbo_jax.engine.queue import Queue
from mcbo_jax.model.evaluation import Values, Widths
from mcbo_jax.model.ledger import Ledger
from mcbo_jax.model.tables import failures
from mcbo_jax.xla.tracing import PyTree, Table, is_traced


class Witness(NamedTuple):
    """A few evaluations as `fun` gave them, which tell later whether it is still the same function."""

    x: Array
    values: Values  # infinite where they were NaN


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class State:
    """An opaque pytree. Pass it to `Solver`; its fields are private."""

    key: Array
    step: Array  # -1 until the first sample is evaluated
    evals: Array
    failed: Array
    grads: Array
    bounds: Array
    origin: Table  # checksums of the problem and of the settings, or 0 where they are not known
    args_origin: Table  # likewise of `args`, at the start and when the run was saved
    # Until the number of objectives is known, the rest is None.
    memory: PyTree = None  # the method's own state
    scale: Array | None = None  # of each constraint
    stopping: StoppingState | None = None
    witness: Witness | None = None
    widths: Widths | None = dataclasses.field(default=None, metadata={"static": True})
    # The rest never enters a program. See `bare`.
    asked: Table | None = None  # what `Solver.ask` returned last, until it is told
    queue: Queue | None = None
    ledger: Ledger | None = None
    description: str | None = dataclasses.field(default=None, metadata={"static": True})
    is_paced: bool = dataclasses.field(default=False, metadata={"static": True})  # has steps of fewer than N

    def bare(self) -> "State":
        """The state without the fields that never enter a program."""
        return self.replace(asked=None, queue=None, ledger=None, description=None, is_paced=False)

    def replace(self, **changes: PyTree) -> "State":
        return dataclasses.replace(self, **changes)

    @property
    def like(self) -> Values | None:
        """A table without rows, in the form of the objective's values."""
        if self.witness is None:
            return None if self.widths is None else failures(0, self.widths)
        lead = np.ndim(self.step) + 1
        return jax.tree.map(lambda leaf: np.empty((0, *leaf.shape[lead:]), leaf.dtype), self.witness.values)


def add(counter: Array, amount: ArrayLike) -> Array:
    """Counters are two 32-bit words, low first: a large run makes more than 2^32 evaluations."""
    step = jnp.asarray(amount, np.uint32)
    return counter + jnp.where(np.array([True, False]), step, (counter[0] + step < step).astype(np.uint32))


def add_product(counter: Array, times: Array, size: int) -> Array:
    """Add `times * size` to a counter, multiplying 16-bit halves so that each product fits in a word."""
    (a, b), (c, d) = (times >> 16, times & 0xFFFF), map(np.uint32, divmod(size, 2**16))
    return _add_shifted(_add_shifted(add(counter, b * d), a * d), b * c).at[1].add(a * c)


def add_all(counter: Array, amounts: Array) -> Array:
    """Add the sum of the amounts to a counter.

    A rough sum in floats tells how often the exact one wrapped.
    """
    low = amounts.sum(dtype=np.uint32)
    wraps = jnp.round((amounts.astype(np.float32).sum() - low.astype(np.float32)) * 2.0**-32)
    return add(counter, low).at[1].add(wraps.astype(np.uint32))


def _add_shifted(counter: Array, amount: Array) -> Array:
    return add(counter, amount << 16).at[1].add(amount >> 16)


def total(counter: Table) -> Table:
    """A counter as one number. Where JAX has only 32-bit integers, a traced one stops at their largest."""
    if is_traced(counter):
        low, high = counter[..., 0], counter[..., 1]
        if jax.dtypes.canonicalize_dtype(int) == np.int64:
            return low.astype(int) + (high.astype(int) << 32)
        most = np.uint32(np.iinfo(np.int32).max)
        return jnp.where(high > 0, most, jnp.minimum(low, most)).astype(int)
    words = np.asarray(counter, np.int64)
    return words[..., 0] + (words[..., 1] << 32)
