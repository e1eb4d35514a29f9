"""Reading what `fun` returned, in any of the forms that people write."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import numpy as np

from mcbo_jax.problem.checks import plain_name
from mcbo_jax.problem.evaluation import Evaluation, Values
from mcbo_jax.problem.problem import Problem, objective_labels
from mcbo_jax.xla.tracing import AnyArray, PyTree, is_traced, namespace

_NOTHING = np.empty(0)
_FLOATS = (float, np.float64)
_MISSING = ("NoneType", "NAType", "NaTType", "MaskedConstant")  # by name, so that pandas is not imported


class Reader(NamedTuple):
    """It turns what `fun` returns into `Values`. The arrays are copies, since `fun` may reuse its buffers."""

    names: tuple[str, ...] | None = None
    has_aux: bool = False

    @classmethod
    def of(cls, problem: Problem) -> "Reader":
        return cls(problem.names, problem.has_aux)

    def one_point(self, output: PyTree) -> Values:
        """Read one point's output as three vectors. Objectives that are missing altogether are a lone NaN."""
        (f, g, h), aux = self._split(output)
        objectives = _vector("objectives", f, self.names)
        if not objectives.size:
            raise ValueError("fun returned no objectives for a point. Return a vector of shape (m,).")
        inequality = _NOTHING if g is None else _vector("inequality", g)
        return Values(objectives, inequality, _NOTHING if h is None else _vector("equality", h), aux)

    def many_points(self, output: PyTree, n: int) -> Values:
        """Read the output for n points as three tables."""
        (f, g, h), aux = self._split(output)
        if is_missing(f):
            f = np.full(n, np.nan)
        for path, leaf in jax.tree.leaves_with_path(aux):
            if np.shape(leaf)[:1] != (n,):
                raise ValueError(
                    f"aux{jax.tree_util.keystr(path)} has shape {np.shape(leaf)} for {n} points. "
                    "Give each of its arrays a row for each point."
                )
        objectives = _table("objectives", f, n, self.names)
        return Values(objectives, _table("inequality", g, n), _table("equality", h, n), aux)

    def _split(self, output: PyTree) -> tuple[Sequence[PyTree], PyTree]:
        aux = None
        if self.has_aux and not (is_missing(output) or _is_lone_failure(output)):
            if type(output) not in (tuple, list) or len(output) != 2:
                raise TypeError(
                    f"With has_aux=True, fun must return (values, aux), but gave {output!r:.200}."
                )
            output, aux = output
            aux = jax.tree.map(lambda leaf: leaf.copy() if isinstance(leaf, np.ndarray) else leaf, aux)
        return output if isinstance(output, Evaluation) else (output, None, None), aux


def is_missing(value: object) -> bool:
    return type(value).__name__ in _MISSING


def _is_lone_failure(value: object) -> bool:
    return isinstance(value, float) and not np.isfinite(value)


def _vector(name: str, value: PyTree, names: Sequence[str] | None = None) -> AnyArray:
    kind = type(value)
    if kind is np.ndarray and value.ndim == 1 and value.dtype.kind == "f":  # the usual forms, quickly
        return value.astype(float)
    if kind in (list, tuple) and all(type(item) in _FLOATS for item in value):
        return np.array(value, float)
    value = _in_order(name, value, names)
    if isinstance(value, list | tuple) and len(value):
        parts = [_numbers(name, item) for item in value]
        if name != "objectives" or all(part.size == 1 for part in parts):
            return namespace(parts).concatenate([part.reshape(-1) for part in parts])
    array = _numbers(name, value)
    if sum(size > 1 for size in array.shape) > 1:
        raise ValueError(
            f"fun returned {name} of shape {array.shape} for one point, where a vector of shape (m,) "
            "is expected. If it takes all points at once, pass vectorized=True."
        )
    return array.reshape(-1)


def _table(name: str, value: PyTree, n: int, names: Sequence[str] | None = None) -> AnyArray:
    if value is None:
        return np.empty((n, 0))
    ordered = _in_order(name, value, names, columns=True)
    if ordered is not value or _is_ragged(value):
        parts = [_table(name, part, n) for part in ordered]
        return namespace(parts).concatenate(parts, axis=1)
    array = _numbers(name, value)
    if array.ndim not in (1, 2) or len(array) != n:
        expected = (n, len(array)) if array.shape[1:] == (n,) else f"({n}, m)"
        raise ValueError(
            f"Got {name} of shape {array.shape} for {n} points, where shape {expected} is expected: "
            "one row for each point. Stack the columns with axis=1."
        )
    return array if array.ndim == 2 else array[:, None]


def _is_ragged(value: PyTree) -> bool:
    """Whether it lists tables and single columns side by side."""
    return isinstance(value, list | tuple) and any(getattr(part, "ndim", 0) == 2 for part in value)


def _in_order(name: str, value: PyTree, names: Sequence[str] | None, columns: bool = False) -> PyTree:
    """A dict, Series or DataFrame as a list: objectives in the order of `names`, constraints by key."""
    is_dict = isinstance(value, Mapping)
    if not (is_dict or (hasattr(value, "keys") and getattr(value, "ndim", 0) == 1 + columns)):
        return value
    keys = list(value.keys())
    if name != "objectives":
        return [value[key] for key in sorted(keys, key=str)] if is_dict else value
    if names is None and set(keys) == set(counted := objective_labels(None, len(keys))):
        names = counted  # as `Result.table` calls them
    if names is not None and sorted(map(str, keys)) == sorted(names):
        by_name = dict(zip(map(str, keys), keys))
        return [value[by_name[label]] for label in names]
    plain = dict(zip(map(plain_name, keys), keys))
    if names is not None and len(keys) == len(names) and sorted(plain) == sorted(map(plain_name, names)):
        return [value[plain[plain_name(label)]] for label in names]
    is_counted = keys in (list(range(len(keys))), objective_labels(None, len(keys)))
    if is_dict or not (names is None or is_counted):
        raise TypeError(f"fun returned objectives named {keys}, but names is {names}. Pass names={keys}.")
    return value


def _numbers(name: str, value: PyTree) -> AnyArray:
    try:
        if isinstance(value, np.ma.MaskedArray):
            return np.ma.filled(value.astype(float), np.nan)
        if isinstance(value, list | tuple) and any(isinstance(item, np.ma.MaskedArray) for item in value):
            value = [_numbers(name, item) for item in value]
        array = namespace(value).asarray(value)
        if array.dtype == object and not is_traced(array):
            filled = [np.nan if is_missing(item) else item for item in array.flat]
            array = np.array(filled, float).reshape(array.shape)
        if array.dtype.kind in "cSU":
            raise TypeError
    except (TypeError, ValueError):
        raise TypeError(
            f"Expected real numbers as {name}, got {value!r:.200}. Return an array, a list of scalars, "
            "or Evaluation(objectives, inequality=..., equality=...). For more, pass has_aux=True."
        ) from None
    if array.dtype == bool and name != "objectives" and array.size:
        raise TypeError(
            f"{name} holds booleans, where a number that is above 0 when the constraint is broken is needed. "
            "Return the amount instead, such as x[0] - 0.5 for x[0] <= 0.5."
        )
    return array.astype(float)
