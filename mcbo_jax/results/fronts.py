"""Which rows of a result are on its fronts. The runs of one problem share a front, and problems never do."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from mcbo_jax.problem import batches
from mcbo_jax.problem.layout import map_points
from mcbo_jax.results.dominance import kept_mask, kept_rows
from mcbo_jax.xla.tracing import AnyArray, PyTree, constant, is_key, is_traced, namespace

if TYPE_CHECKING:
    from mcbo_jax.results.result import Result

T = TypeVar("T")


def problem_shape(result: "Result") -> tuple[int, ...]:
    """The leading axes that hold other problems: all but that of `n_runs`."""
    return np.shape(result.status)[: -1 if result._has_runs else None]


def with_paid_rows(result: "Result") -> "Result":
    """The result with all the rows that may be on its front: its own N, and then the paid ones."""
    if result.fun is None:
        raise ValueError("This sweep kept only what reduce returned. Leave reduce out to keep the points.")
    if (paid := result._paid) is None:
        return result

    def extended(tree: PyTree, leaves: list[AnyArray] | None) -> PyTree:
        supply = iter(leaves or ())

        def joined(own: AnyArray) -> AnyArray:
            pair = own, next(supply)
            return (jnp if is_key(own) else namespace(pair)).concatenate(pair, np.ndim(result.status))

        return map_points(joined, tree)

    return dataclasses.replace(
        result,
        x=extended(result.x, paid.x),
        fun=extended(result.fun, [paid.fun]),
        feasible=extended(result.feasible, [paid.violation == 0]),
        aux=extended(result.aux, paid.aux),
        fun_error=extended(result.fun_error, [np.zeros(paid.fun.shape, paid.fun.dtype)]),
        _paid=None,
    )


def pooled(result: "Result", tree: T, apart: tuple[int, ...]) -> T:
    """Arrays with a row for each of the result's, in which the axes after the shape `apart` are made one."""
    lead, size = np.ndim(result.feasible), math.prod(np.shape(result.feasible)[len(apart) :])

    def merged(leaf: AnyArray) -> AnyArray:
        array = leaf if is_key(leaf) else namespace(leaf).asarray(leaf)
        return array.reshape(*apart, size, *leaf.shape[lead:])

    with jax.transfer_guard("allow"):
        return map_points(merged, tree)


def on_front(result: "Result", apart: tuple[int, ...]) -> AnyArray:
    """A mask over the `pooled` rows. It can be traced."""
    f, feasible, doubts = pooled(result, constant((result.fun, result.feasible, _doubts(result))), apart)
    fronts = costs(result, f), feasible, doubts
    if is_traced(fronts):
        return vmapped(kept_mask, len(apart))(*fronts)
    mask = np.zeros(feasible.shape, bool)
    for place in np.ndindex(apart):
        mask[place][kept_rows(*batches.take(fronts, place))] = True
    return mask


def front_rows(result: "Result", tree: PyTree) -> PyTree:
    """The rows of these arrays that are on a front: problem after problem, by rising first objective."""
    if is_traced(result.fun):
        raise TypeError("pareto() has no fixed size, so under jit or grad use pareto_mask() instead.")
    mask = on_front(result, problem_shape(result))
    f, tree = pooled(result, (result.fun, tree), ())
    rows = np.flatnonzero(mask)
    if len(rows):
        rows = rows[np.lexsort((f[rows, 0], rows // mask.shape[-1]))]
    with jax.transfer_guard("allow"):
        return map_points(lambda leaf: leaf[rows], tree)


def costs_of_each_front(result: "Result") -> AnyArray:
    """`fun` with every objective minimized, and infinite in the rows that are off their own run's front."""
    result = with_paid_rows(result)
    f, mask = costs(result, result.fun), on_front(result, np.shape(result.status))
    return namespace(f, mask).where(mask[..., None], f, np.inf)


def costs(result: "Result", f: AnyArray) -> PyTree:
    """Values with the signs under which every objective of the result is minimized."""
    signs = np.where(np.isin(np.arange(f.shape[-1]), result.maximize), -1, 1).astype(f.dtype)
    return (f if is_traced(f) else np.asarray(f, float)) * signs


def known_errors(result: "Result") -> AnyArray | None:
    """`fun_error`, with 0 where it is not known."""
    error = constant(result.fun_error)
    return None if error is None else namespace(error).where(error < np.inf, error, 0)


def vmapped(function: Callable[..., T], n_axes: int) -> Callable[..., T]:
    return functools.reduce(lambda inner, _: jax.vmap(inner), range(n_axes), function)


def _doubts(result: "Result") -> AnyArray | None:
    """How far each value may be off: two standard errors, or else one draw's deviation."""
    error, noise = known_errors(result), result.noise
    if error is not None:
        return 2 * error
    return None if noise is None else namespace(noise).broadcast_to(noise[..., None, :], result.fun.shape)
