"""The small records of arrays that every layer passes around."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from mcbo_jax.xla.random import Source

Number = Any  # a float, or an array under vmap and grad


class Box(NamedTuple):
    """Bounds of the search, perhaps infinite, and the finite part of them that is sampled."""

    lower: Array
    upper: Array
    sample_lower: Array
    sample_upper: Array


class Points(NamedTuple):
    """Evaluated points. Every objective is minimized.

    `violation` is 0 where a point is feasible. Where its evaluation failed, `violation` is infinite
    and `f` is 0, so that failures rank last and no NaN is ever stored.
    """

    x: Array
    f: Array
    violation: Array

    def take(self, rows: Any) -> "Points":
        return Points(self.x[rows], self.f[rows], self.violation[rows])

    def put(self, rows: Array, new: "Points") -> "Points":
        return Points(*(a.at[rows].set(b, mode="drop") for a, b in zip(self, new)))

    def replace(self, mask: Array, new: "Points") -> "Points":
        return Points(
            jnp.where(mask[:, None], new.x, self.x),
            jnp.where(mask[:, None], new.f, self.f),
            jnp.where(mask, new.violation, self.violation),
        )

    def join(self, other: "Points") -> "Points":
        return Points(*(jnp.concatenate(pair) for pair in zip(self, other)))


def is_traced(*trees: Any) -> bool:
    """Whether any value is only known under a JAX transformation."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def all_at_once(function: Callable[..., Any], *arrays: Array) -> Any:
    return function(*arrays)


class Context(NamedTuple):
    """What the loop gives a method for one step.

    `by_rows(function, *arrays)` applies a row-wise function, perhaps with the rows spread over devices.
    """

    box: Box
    source: Source
    by_rows: Callable[..., Any] = all_at_once
