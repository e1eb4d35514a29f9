"""Objectives in ordinary Python."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mcbo_jax.host.pool import Call, ExecutorPool, Pool, SerialPool, workers_of
from mcbo_jax.host.processes import ProcessPool
from mcbo_jax.problem import batches
from mcbo_jax.problem.arguments import Arguments, split_numbers
from mcbo_jax.problem.evaluation import Values
from mcbo_jax.problem.layout import Layout
from mcbo_jax.problem.outputs import Reader
from mcbo_jax.problem.problem import Problem
from mcbo_jax.problem.rules import forbidden_rows, python_rule
from mcbo_jax.run.machine import usable_cores
from mcbo_jax.xla.compiler import setting
from mcbo_jax.xla.placement import can_call_back
from mcbo_jax.xla.tracing import AnyArray, is_traced

_COPIED_AT_ONCE = 100_000  # bytes. JAX copies so many in the calling thread


def make_pool(problem: Problem, workers: int | None = None) -> Pool:
    assert problem.fun is not None
    if problem.executor is not None:
        return ExecutorPool(problem.fun, problem.executor, problem.timeout)
    return SerialPool(problem.fun) if workers is None else ProcessPool(problem.fun, workers, problem.timeout)


def calls_for(
    problem: Problem, layout: Layout, args: Arguments, x: AnyArray, tickets: np.ndarray, apart: bool = False
) -> list[Call]:
    """A call for each flat point, or for each group if `fun` is vectorized and they need not be apart."""
    reader, flat = Reader.of(problem), np.array(x, np.float64)  # a copy: the function may write to it
    if not problem.vectorized:
        pairs = zip(tickets[:, None].tolist(), layout.each(flat))
        return [Call(ticket, (point, *args), reader.one_point) for ticket, point in pairs]
    n_workers = 1 if problem.executor is None or apart else workers_of(problem.executor)
    n = len(flat) if apart else min(len(flat), n_workers)
    n = max(n, -(-len(flat) // (problem.chunk_size or len(flat))))
    return [
        Call(own.tolist(), (layout.decode(part), *args), functools.partial(reader.many_points, n=len(part)))
        for own, part in zip(np.array_split(tickets, n), np.array_split(flat, n))
    ]


def in_one_table(
    problem: Problem, finished: list[tuple[Call, Values | None]], like: Values | None
) -> tuple[np.ndarray, Values | None]:
    """The tickets of these calls in rising order, and their values, or None if no shape is known."""
    calls, outputs = zip(*sorted(finished, key=lambda pair: pair[0].ticket[0]))
    tickets = np.array([ticket for call in calls for ticket in call.ticket])
    if problem.vectorized:
        return tickets, batches.joined(outputs, [len(call.ticket) for call in calls], like)
    return tickets, batches.of_rows(outputs, like)


def evaluate(
    problem: Problem,
    layout: Layout,
    args: Arguments,
    x: AnyArray,
    like: Values | None = None,
    workers: int | None = None,
) -> Values | None:
    """Evaluate all the points at once. One that is not allowed counts as a failure."""
    called, tickets = ~forbidden_rows(python_rule(problem, layout), np.asarray(x)), np.arange(len(x))
    with contextlib.closing(make_pool(problem, workers)) as pool:
        for call in calls_for(problem, layout, args, x[called], tickets[called]) if called.any() else ():
            pool.submit(call)
        pool.wait(math.inf, for_all=True)
    skipped = [(Call([ticket], (), Reader.of(problem).one_point), None) for ticket in tickets[~called]]
    return in_one_table(problem, [*pool.finished, *skipped], like)[1]


@dataclasses.dataclass(frozen=True, eq=False)
class _Host:
    problem: Problem
    layout: Layout
    merge: Callable[[list[AnyArray]], Arguments]
    like: Values


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Callback:
    """A host objective inside a program that the caller compiles."""

    host: _Host = dataclasses.field(metadata={"static": True})
    numbers: list[AnyArray]

    @property
    def like(self) -> Values:
        return self.host.like

    def __call__(self, x: Array, keys: Array | None = None) -> Values:
        host = self.host

        def shape(leaf: AnyArray) -> jax.ShapeDtypeStruct:
            return jax.ShapeDtypeStruct((len(x), *leaf.shape[1:]), jax.dtypes.canonicalize_dtype(leaf.dtype))

        shapes, operands = jax.tree.map(shape, host.like), [x, *self.numbers]
        forms = list(map(np.shape, operands))

        def call(pieces: list[list[AnyArray]]) -> Values:
            x, *numbers = (np.concatenate(own).reshape(form) for own, form in zip(pieces, forms))
            args = host.merge([_in_float64(number) for number in numbers])
            values = evaluate(host.problem, host.layout, args, x, host.like)
            return jax.tree.map(lambda leaf, shape: leaf.astype(shape.dtype), values, shapes)

        return jax.pure_callback(call, shapes, list(map(_in_pieces, operands)), vmap_method="sequential")


def _in_pieces(operand: AnyArray) -> list[Array]:
    """JAX copies a large operand in its pool of threads. On one core, the callback holds the only one."""
    flat = jnp.ravel(operand)
    n = max(-(-flat.nbytes // _COPIED_AT_ONCE), 1) if usable_cores() == 1 else 1
    return jnp.array_split(flat, n)


def _in_float64(number: AnyArray) -> np.ndarray:
    array = np.asarray(number)
    return array.astype(np.float64) if array.dtype.kind == "f" else array


def make_callback(problem: Problem, layout: Layout, args: Arguments, probe: AnyArray) -> Callback:
    """Wrap a host objective for use under `jit`.

    Unless the problem states its shapes, one call finds them.
    """
    if not can_call_back():
        platforms = setting("jax_platforms")
        raise ValueError(
            f"Under jit or vmap, a host objective needs a CPU device, which JAX_PLATFORMS={platforms} "
            f"leaves out. Set JAX_PLATFORMS={platforms},cpu, or solve outside the transformation."
        )
    numbers, merge = split_numbers(args)
    like = batches.failures(0, problem.n_outputs) if problem.n_outputs and not problem.has_aux else None
    if like is None and not is_traced(probe):
        guess = merge([np.ones(np.shape(n), n.dtype) if is_traced(n) else n for n in numbers])
        with jax.ensure_compile_time_eval():
            like = evaluate(problem, layout, guess, probe[None])
    if like is None:
        raise ValueError(
            "Under jit or vmap, the shapes of a host objective must be known in advance, and a trial call "
            "did not tell them. Pass n_outputs=(objectives, inequalities, equalities) to Problem."
        )
    return Callback(_Host(problem, layout, merge, like), numbers)
