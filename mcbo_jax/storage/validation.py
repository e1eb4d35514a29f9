"""Whether what a file held is a result. The earlier formats have no checksum of their tree."""

import jax
import numpy as np

from mcbo_jax.engine.result import Result, Status
from mcbo_jax.engine.state import State


def check_result(result: object) -> None:
    if not isinstance(result, Result):
        raise TypeError("it holds no result")
    runs = _shape(result.status, "iu")
    wrong = [
        name for name in ("n_steps", "n_evals", "n_failed") if _shape(getattr(result, name), "iu") != runs
    ]
    if not np.isin(result.status, list(Status)).all():
        wrong.append("status")
    if result.fun is not None or type(result) is Result:
        *rows, m = _shape(result.fun, "f")
        shapes = {"weights": ("f", (*rows, m)), "feasible": ("b", (*rows,)), "violation": ("f", (*rows,))}
        wrong += [
            name for name, (kind, shape) in shapes.items() if _shape(getattr(result, name), kind) != shape
        ]
        arrays = [leaf for leaf in jax.tree.leaves(result.x) if isinstance(leaf, np.ndarray)]
        if (
            tuple(rows[:-1]) != runs
            or not arrays
            or any(leaf.shape[: len(rows)] != tuple(rows) for leaf in arrays)
        ):
            wrong.append("x")
        if not all(type(k) is int and 0 <= k < m for k in result.maximize):
            wrong.append("maximize")
        if result.names is not None and (
            m not in (0, len(result.names)) or not all(type(n) is str for n in result.names)
        ):
            wrong.append("names")
    if not isinstance(result.state, State | None) or (result.history is None) != (
        result.history_steps is None
    ):
        wrong.append("state or history")
    if wrong:
        raise ValueError(f"its {wrong[0]} does not fit the rest")


def _shape(array: object, kinds: str) -> tuple[int, ...]:
    if not isinstance(array, np.ndarray | np.generic) or array.dtype.kind not in kinds:
        raise TypeError(f"it holds {array!r:.40} where an array belongs")
    return array.shape
