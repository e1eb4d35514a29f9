"""Objectives in ordinary Python, and values that the user computed elsewhere."""

import dataclasses
import os
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from mcbo_jax.core.types import is_traced
from mcbo_jax.model.evaluation import Evaluation, many_points, one_point, widths
from mcbo_jax.model.layout import Layout
from mcbo_jax.model.problem import Problem
from mcbo_jax.model.traced import split_numbers

Widths = tuple[int, ...]


def evaluate(problem: Problem, layout: Layout, args: Any, x: Any, known: Widths | None) -> Evaluation | None:
    """The values at flat points. None if every call failed and so their shapes are still unknown."""
    x = np.array(x, np.float64)  # a copy: the function may write to it
    if not problem.vectorized:
        return gather(_calls(problem, [layout.decode(row) for row in x], args), known)
    parts = [x] if problem.executor is None else np.array_split(x, min(len(x), _workers(problem.executor)))
    outputs = _calls(problem, [layout.decode(part) for part in parts], args)
    return _stack(
        [None if o is None else many_points(o, len(p)) for o, p in zip(outputs, parts)], parts, known
    )


def _workers(executor: Any) -> int:
    return getattr(executor, "_max_workers", None) or 4 * (os.cpu_count() or 1)


def _calls(problem: Problem, points: list[Any], args: Any) -> list[Any]:
    fun = problem.fun
    assert fun is not None
    if problem.executor is None:
        # Copy each output at once, in case the function reuses its buffer.
        return [jax.tree.map(_copied, fun(point, *args)) for point in points]
    futures = []
    try:
        for point in points:
            futures.append(problem.executor.submit(fun, point, *args))
        return [future.result() for future in futures]
    except BaseException:
        for future in futures:
            future.cancel()
        raise


def _copied(leaf: Any) -> Any:
    return leaf.copy() if isinstance(leaf, np.ndarray) else leaf


def gather(outputs: Sequence[Any], known: Widths | None) -> Evaluation | None:
    """One table from an output for each point. None, or a lone NaN or infinity, marks a failure."""

    def row(output: Any) -> Evaluation | None:
        if output is None or (isinstance(output, Evaluation) and output.objectives is None):
            return None
        values = one_point(output)
        if not is_traced(values) and not np.isfinite(values.objectives).any() and len(values.objectives) == 1:
            return None
        return Evaluation(*(field[None] for field in values))

    return _stack([row(output) for output in outputs], [[None]] * len(outputs), known)


def _stack(tables: list[Evaluation | None], parts: Any, known: Widths | None) -> Evaluation | None:
    # A failed call often leaves its constraints out, so only the others tell the shapes.
    sound = [t if t is not None and np.isfinite(t.objectives).all(axis=1).any() else None for t in tables]
    known = known or next((widths(table) for table in sound if table is not None), None)
    if known is None:
        return None
    for table in sound:
        if table is not None:
            check_widths(table, known)
    filled = [failures(len(part), known) if table is None else table for table, part in zip(sound, parts)]
    return Evaluation(*map(np.concatenate, zip(*filled)))


def failures(n: int, known: Widths) -> Evaluation:
    return Evaluation(*(np.full((n, width), np.nan) for width in known))


def check_widths(values: Evaluation, known: Widths) -> None:
    if widths(values) != tuple(known):
        raise ValueError(
            f"Got {widths(values)} objectives, inequalities and equalities, where {tuple(known)} are "
            "expected. Give the same numbers of each for every point, or None for a failure."
        )


def told(values: Any, n: int, known: Widths | None) -> Evaluation | None:
    """What the user gives `tell`: tables with n rows, or a list with an output for each point."""
    if isinstance(values, list | tuple) and not isinstance(values, Evaluation) and not is_traced(values):
        if len(values) != n:
            raise ValueError(f"Got {len(values)} values for {n} points. Give one for each, or None.")
        return gather(values, known)
    table = many_points(values, n)
    if known is not None:
        check_widths(table, known)
    return table


@dataclasses.dataclass(frozen=True, eq=False)
class Callback:
    """A host objective inside a program that the caller compiles."""

    problem: Problem
    layout: Layout
    merge: Callable[[Any], Any]
    widths: Widths

    def __call__(self, inputs: Any, x: Array) -> Evaluation:
        def call(x: Any, numbers: Any) -> Any:
            args = self.merge([_in_float64(number) for number in numbers])
            values = evaluate(self.problem, self.layout, args, x, self.widths)
            return jax.tree.map(lambda field: field.astype(x.dtype), values)

        shapes = Evaluation(*(jax.ShapeDtypeStruct((len(x), width), x.dtype) for width in self.widths))
        return jax.pure_callback(call, shapes, x, inputs, vmap_method="sequential")


def _in_float64(number: Any) -> Any:
    array = np.asarray(number)
    return array.astype(np.float64) if array.dtype.kind == "f" else array


def make_callback(problem: Problem, layout: Layout, args: Any, probe: Any) -> tuple[Callback, Any]:
    """The objective and its inputs. Unless the problem states its shapes, one call at `probe` finds them."""
    numbers, merge, _ = split_numbers(args)
    known = problem.n_outputs
    if known is None and not is_traced(probe):
        guess = merge([np.ones(np.shape(n), n.dtype) if is_traced(n) else n for n in numbers])
        with jax.ensure_compile_time_eval():
            values = evaluate(problem, layout, guess, probe[None], None)
        known = values and widths(values)
    if known is None:
        raise ValueError(
            "Under jit or vmap, the shapes of a host objective must be known in advance, and a trial call "
            "did not tell them. Pass n_outputs=(objectives, inequalities, equalities) to Problem."
        )
    return Callback(problem, layout, merge, known), numbers
