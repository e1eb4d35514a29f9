"""Objectives in ordinary Python."""

import dataclasses
import math
import time
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from mcbo_jax.model import pool, tables
from mcbo_jax.model.arguments import Arguments, split_numbers
from mcbo_jax.model.evaluation import Values
from mcbo_jax.model.layout import Layout
from mcbo_jax.model.outputs import Reader
from mcbo_jax.model.problem import Problem
from mcbo_jax.xla.tracing import PyTree, Table, is_traced


class Evaluated(NamedTuple):
    values: Values | None  # None if every call failed, and so their shapes are still unknown
    reached: np.ndarray  # which rows were evaluated before the deadline


def evaluate(
    problem: Problem,
    layout: Layout,
    args: Arguments,
    x: Table,
    like: Values | None = None,
    *,
    deadline: float = math.inf,
    check: Callable[[Values], None] | None = None,
) -> Evaluated:
    """The values at flat points.

    `check` sees those of the first single point, before the rest is gathered.
    """
    fun, executor, reader = problem.fun, problem.executor, Reader.of(problem)
    assert fun is not None
    flat = np.array(x, np.float64)  # a copy: the function may write to it
    if problem.vectorized:
        parts = np.array_split(flat, 1 if executor is None else min(len(flat), pool.workers(executor)))
        points, sizes = [layout.decode(part) for part in parts], [len(part) for part in parts]
    else:
        points, sizes = layout.each(flat), [1] * len(flat)

    def read(i: int, output: PyTree) -> Values:
        if problem.vectorized:
            return reader.many_points(output, sizes[i])
        values = reader.one_point(output)
        if i == 0 and check is not None:
            check(values)
        return values

    found: dict[int, Values | None] = {}
    if executor is not None:
        found = pool.run_all(executor, fun, [(p, *args) for p in points], read, problem.timeout, deadline)
    else:
        for i, point in enumerate(points):
            found[i] = read(i, fun(point, *args))
            if time.monotonic() > deadline:
                break
    outputs = [found.get(i) for i in range(len(points))]
    values = tables.joined(outputs, sizes, like) if problem.vectorized else tables.of_rows(outputs, like)
    return Evaluated(values, np.repeat([i in found for i in range(len(points))], sizes))


@dataclasses.dataclass(frozen=True, eq=False)
class _Host:
    problem: Problem
    layout: Layout
    merge: Callable[[list[Table]], Arguments]
    like: Values


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Callback:
    """A host objective inside a program that the caller compiles."""

    host: _Host = dataclasses.field(metadata={"static": True})
    numbers: list[Table]

    @property
    def like(self) -> Values:
        return self.host.like

    def __call__(self, x: Array, words: Array | None = None) -> Values:
        host = self.host

        def shape(leaf: Table) -> jax.ShapeDtypeStruct:
            return jax.ShapeDtypeStruct((len(x), *leaf.shape[1:]), jax.dtypes.canonicalize_dtype(leaf.dtype))

        shapes = jax.tree.map(shape, host.like)

        def call(x: Table, numbers: list[Table]) -> Values:
            args = host.merge([_in_float64(number) for number in numbers])
            values = evaluate(host.problem, host.layout, args, x, host.like).values
            return jax.tree.map(lambda leaf, shape: leaf.astype(shape.dtype), values, shapes)

        return jax.pure_callback(call, shapes, x, self.numbers, vmap_method="sequential")


def _in_float64(number: Table) -> np.ndarray:
    array = np.asarray(number)
    return array.astype(np.float64) if array.dtype.kind == "f" else array


def make_callback(problem: Problem, layout: Layout, args: Arguments, probe: Table) -> Callback:
    """Unless the problem states its shapes, one call at `probe` finds them."""
    numbers, merge = split_numbers(args)
    like = tables.failures(0, problem.n_outputs) if problem.n_outputs and not problem.has_aux else None
    if like is None and not is_traced(probe):
        guess = merge([np.ones(np.shape(n), n.dtype) if is_traced(n) else n for n in numbers])
        with jax.ensure_compile_time_eval():
            like = evaluate(problem, layout, guess, probe[None]).values
    if like is None:
        raise ValueError(
            "Under jit or vmap, the shapes of a host objective must be known in advance, and a trial call "
            "did not tell them. Pass n_outputs=(objectives, inequalities, equalities) to Problem."
        )
    return Callback(_Host(problem, layout, merge, like), numbers)
