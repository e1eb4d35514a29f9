"""A JAX objective as a function of flat points."""

import contextlib
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from mcbo_jax.model.evaluation import Evaluation, many_points, one_point, widths
from mcbo_jax.model.layout import Layout
from mcbo_jax.model.problem import Problem
from mcbo_jax.model.traced import Trace, trace

_NOT_TRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)


class Objective(NamedTuple):
    """One trace for a single point, or one for each number of rows that a vectorized function meets."""

    rows: tuple[int, ...] | None
    traces: tuple[Trace, ...]

    @property
    def widths(self) -> tuple[int, ...]:
        return widths(self.traces[0].outputs)

    @property
    def programs(self) -> dict[Any, Any]:
        return self.traces[0].programs

    def __call__(self, inputs: Any, x: Array) -> Evaluation:
        if self.rows is None:
            return jax.vmap(lambda point: self.traces[0](inputs[0], point))(x)
        which = self.rows.index(len(x))
        return self.traces[which](inputs[which], x)


def trace_objective(
    problem: Problem, layout: Layout, args: tuple[Any, ...], rows: Iterable[int], dtype: Any
) -> tuple[Objective, Any]:
    """The objective, and the inputs to call it with."""
    fun = problem.fun
    assert fun is not None

    def call(x: Array, *args: Any) -> Evaluation:
        output = fun(layout.decode(x), *args)
        values = many_points(output, len(x)) if problem.vectorized else one_point(output)
        return Evaluation(*(jnp.asarray(field, dtype) for field in values))

    def traced(*lead: int) -> tuple[Trace, Any]:
        try:
            return trace(fun, call, (jax.ShapeDtypeStruct((*lead, layout.size), dtype),), args, layout)
        except (TypeError, ValueError, IndexError, AttributeError) as error:
            causes = (error, error.__cause__, error.__context__)
            hints = ("immutable", "Tracer", "tracer")
            if any(isinstance(c, _NOT_TRACEABLE) for c in causes) or any(h in str(error) for h in hints):
                raise TypeError(
                    "JAX cannot trace fun: it uses NumPy, math or Python control flow on its input. "
                    "Pass host=True to run it as ordinary Python, or write it with jax.numpy."
                ) from error
            raise

    if not problem.vectorized:
        one, inputs = traced()
        return Objective(None, (one,)), (inputs,)
    sizes = tuple(dict.fromkeys(rows))
    traces, inputs = zip(*map(traced, sizes))
    if widths(traces[0].outputs)[0] == sizes[0]:  # a square output could be transposed: try another size
        with contextlib.suppress(TypeError, AssertionError):  # the function may insist on N rows
            traced(sizes[0] + 1)
    return Objective(sizes, traces), inputs
