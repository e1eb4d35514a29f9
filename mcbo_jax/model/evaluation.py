"""What an objective returns, and its conversion to the arrays that methods work on."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from mcbo_jax.model.layout import namespace


class Evaluation(NamedTuple):
    """Objectives and constraints from one call of `fun`.

    A point is feasible where every `inequality` is <= 0 and every `|equality|` is at most the
    problem's `tolerance`. Each field is a scalar, a list of scalars or a vector.
    """

    objectives: Any
    inequality: Any = None
    equality: Any = None


def _numbers(name: str, value: Any) -> Any:
    try:
        array = namespace(value).asarray(value)
        if array.dtype.kind in "cSU":
            raise TypeError
        return array.astype(float)  # on the host, this also turns None into NaN
    except (TypeError, ValueError):
        raise TypeError(
            f"Expected real numbers as {name}, got {value!r:.200}. Return an array, a list of scalars, "
            "or Evaluation(objectives, inequality=..., equality=...)."
        ) from None


def _fields(output: Any) -> Evaluation:
    output = output if isinstance(output, Evaluation) else Evaluation(output)
    if output.objectives is None:
        raise TypeError("fun returned None in place of its objectives. Does it lack a return statement?")
    return output


def one_point(output: Any) -> Evaluation:
    """The output for one point as three vectors."""
    fields = []
    for name, value in _fields(output)._asdict().items():
        array = _numbers(name, () if value is None else value)
        if array.ndim > 1 or (name == "objectives" and array.size == 0):
            raise ValueError(
                f"fun returned {name} of shape {array.shape} for one point, where a vector of shape (m,) "
                "is expected. If it takes all points at once, pass vectorized=True."
            )
        fields.append(array.reshape(-1))
    return Evaluation(*fields)


def many_points(output: Any, n: int) -> Evaluation:
    """The output for n points as three tables with n rows."""
    fields = []
    for name, value in _fields(output)._asdict().items():
        array = _numbers(name, np.empty((n, 0)) if value is None else value)
        if array.ndim not in (1, 2) or len(array) != n:
            expected = (n, len(array)) if array.shape[1:] == (n,) else f"({n}, m)"
            raise ValueError(
                f"Got {name} of shape {array.shape} for {n} points, where shape {expected} is expected: "
                "one row for each point. Stack the columns with axis=1."
            )
        fields.append(array if array.ndim == 2 else array[:, None])
    return Evaluation(*fields)


def widths(values: Evaluation) -> tuple[int, ...]:
    """How many objectives, inequalities and equalities there are."""
    return tuple(field.shape[-1] for field in values)


def _excess(values: Evaluation, tolerance: Array) -> Array:
    return jnp.concatenate([values.inequality, jnp.abs(values.equality) - tolerance], axis=1)


def constraint_scale(values: Evaluation, tolerance: Array) -> Array:
    """Each constraint's typical size in a first sample, so that units do not weigh one against another."""
    size = jnp.abs(_excess(values, tolerance))
    known = jnp.isfinite(size) & (size > 0)
    logs = jnp.log(jnp.where(known, size, 1))
    return jnp.exp(logs.sum(axis=0) / jnp.maximum(known.sum(axis=0), 1))


def grade(values: Evaluation, signs: Array, scale: Array, tolerance: Array) -> tuple[Array, Array]:
    """The `f` and `violation` of `Points`."""
    failed = ~jnp.isfinite(jnp.concatenate(values, axis=1)).all(axis=1)
    excess = _excess(values, tolerance)
    limits = jnp.finfo(excess.dtype)
    total = jnp.clip((jnp.maximum(excess, 0) / scale).sum(axis=1), limits.tiny, limits.max**0.5)
    violation = jnp.where((excess > 0).any(axis=1), total, 0)
    return jnp.where(failed[:, None], 0, values.objectives * signs), jnp.where(failed, jnp.inf, violation)
