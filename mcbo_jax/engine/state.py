"""Everything that a run needs to go on."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mcbo_jax.core.types import is_traced


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class State:
    """An opaque pytree. Pass it to `Solver`; its fields are private."""

    key: Any
    step: Any  # -1 until the first sample is evaluated
    evals: Any
    failed: Any
    bounds: Any
    origin: Any  # checksums of the problem and of the settings, or 0 where they are not known
    memory: Any = None  # the method's own; None until the number of objectives is known
    scale: Any = None
    watch: Any = None
    asked: Any = None
    widths: tuple[int, ...] | None = dataclasses.field(default=None, metadata={"static": True})

    def _replace(self, **changes: Any) -> "State":
        return dataclasses.replace(self, **changes)


def add(counter: Array, amount: Any) -> Array:
    """Counters are two 32-bit words, low first: a large run makes more than 2^32 evaluations."""
    low = counter[0] + jnp.asarray(amount, np.uint32)
    return jnp.stack([low, counter[1] + (low < counter[0]).astype(np.uint32)])


def total(counter: Any) -> Any:
    if is_traced(counter):
        return counter[..., 0].astype(int)
    words = np.asarray(counter, np.int64)
    return words[..., 0] + (words[..., 1] << 32)
