"""Bounds and starting points, checked and flattened."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from mcbo_jax.core.types import Box, is_traced
from mcbo_jax.model import checks
from mcbo_jax.model.layout import Layout, as_arrays, namespace


class Space(NamedTuple):
    """Flat bounds, and starting points in rows (perhaps none)."""

    layout: Layout
    lower: Any
    upper: Any
    x0: Any


def is_scalar(bound: Any) -> bool:
    return getattr(bound, "shape", None) == ()


def make_space(lower: Any, upper: Any, integer: Sequence[Any], x0: Any = None) -> Space:
    """Check `lower`, `upper` (both from `as_arrays`) and `x0` against each other."""
    if x0 is not None:
        x0 = as_arrays("x0", x0)
    if is_scalar(lower) and is_scalar(upper):
        if x0 is None:
            raise ValueError(
                "lower and upper are both scalars, so the number of variables is unknown. "
                "Pass one of them as a list with an entry for each variable, or pass x0."
            )
        lower = _fill(lower, x0[0] if getattr(x0, "ndim", 0) == 2 else x0)
    lower, upper = _match(lower, upper)
    layout = Layout.of(lower)
    if layout.size == 0:
        raise ValueError("lower and upper are empty. Pass a bound for each variable.")
    layout = dataclasses.replace(layout, integer=_integer_indices(layout, integer))
    starts = np.empty((0, layout.size)) if x0 is None else _flat_starts(layout, x0)
    space = Space(layout, layout.flatten(lower), layout.flatten(upper), starts)
    if not is_traced(space.lower, space.upper):
        _check_bounds(space)
        if not is_traced(starts):
            _check_starts(space)
    return space


def make_box(space: Space, dtype: Any) -> Box:
    """The box that agents move in. An unbounded variable is sampled within max(1, |x0|) of `x0`."""
    xp = namespace(space.lower, space.upper, space.x0)
    if xp is np:
        _check_box(space, dtype)
    lower, upper = space.lower.astype(dtype), space.upper.astype(dtype)
    if space.layout.integer:
        lower = xp.where(space.layout.is_integer, _widen(xp.ceil(lower), -0.49), lower)
        upper = xp.where(space.layout.is_integer, _widen(xp.floor(upper), 0.49), upper)
    if not len(space.x0):
        return Box(lower, upper, lower, upper)
    x0 = space.x0.astype(dtype)
    reach = xp.maximum(xp.abs(x0).max(axis=0), 1)
    bounded = xp.isfinite(lower) & xp.isfinite(upper)
    return Box(
        lower,
        upper,
        xp.where(bounded, lower, xp.maximum(lower, x0.min(axis=0) - reach)),
        xp.where(bounded, upper, xp.minimum(upper, x0.max(axis=0) + reach)),
    )


def _widen(bound: Any, margin: float) -> Any:
    """Give an end value as wide a basin as the other integers, unless it would round past the bound."""
    xp = namespace(bound)
    return xp.where(xp.round(bound + margin) == bound, bound + margin, bound)


def _fill(scalar: Any, like: Any) -> Any:
    return jax.tree.map(lambda leaf: namespace(scalar).broadcast_to(scalar, leaf.shape), like)


def _match(lower: Any, upper: Any) -> tuple[Any, Any]:
    lower = _fill(lower, upper) if is_scalar(lower) else lower
    upper = _fill(upper, lower) if is_scalar(upper) else upper
    if Layout.of(lower).treedef != Layout.of(upper).treedef:
        raise ValueError(
            f"lower has the structure {jax.tree.structure(lower)} but upper has "
            f"{jax.tree.structure(upper)}. Pass matching bounds, or a scalar for one of them."
        )
    for (path, low), high in zip(jax.tree.leaves_with_path(lower), jax.tree.leaves(upper)):
        if low.ndim and high.ndim and low.shape != high.shape:
            at = jax.tree_util.keystr(path)
            raise ValueError(
                f"lower{at} has shape {low.shape} but upper{at} has shape {high.shape}, so they part "
                f"at index {min(low.size, high.size)}. Pass both bounds for every variable."
            )
    lower = jax.tree.map(lambda low, high: low if low.ndim else _fill(low, high), lower, upper)
    return lower, jax.tree.map(_fill, upper, lower)


def _integer_indices(layout: Layout, integer: Sequence[Any]) -> tuple[int, ...]:
    """Flat indices from indices and from the keys of a dict of variables."""
    found = [item for item in integer if not isinstance(item, str)]
    named = [item for item in integer if isinstance(item, str)]
    if named:
        keys = [jax.tree_util.keystr(path[:1], simple=True) for path in layout.paths()]
        owner = np.repeat(keys, [math.prod(shape) for shape in layout.shapes])
        for name in named:
            checks.choice("variable in integer:", name, dict.fromkeys(keys))
            found.extend(np.flatnonzero(owner == name))
    return checks.indices("integer", found, layout.size, "variables")


def _flat_starts(layout: Layout, x0: Any) -> Any:
    if jax.tree.structure(x0) != layout.treedef and isinstance(x0, list | tuple) and x0:
        return namespace(x0).concatenate([_flat_starts(layout, point) for point in x0])
    if jax.tree.structure(x0) != layout.treedef:
        raise ValueError(
            f"x0 has the structure {jax.tree.structure(x0)}, but the bounds have {layout.treedef}. "
            "Pass x0 in the form of the bounds."
        )
    shapes = [leaf.shape for leaf in jax.tree.leaves(x0)]
    for lead in ((), shapes[0][:1]):
        if shapes == [lead + shape for shape in layout.shapes]:
            return layout.flatten(x0).reshape(-1, layout.size)
    raise ValueError(
        f"x0 has shape {', '.join(map(str, shapes))}, but the bounds have shape "
        f"{', '.join(map(str, layout.shapes))}. Pass one such point, or several along a first axis."
    )


def _check_bounds(space: Space) -> None:
    layout, lower, upper, _ = space
    for name, bound, wrong in (("lower", lower, np.inf), ("upper", upper, -np.inf)):
        for i in np.flatnonzero(np.isnan(bound) | (bound == wrong)):
            raise ValueError(f"{name}{layout.label(i)} is {bound[i]}. Pass a number, or {-wrong} for none.")
    for i in np.flatnonzero(lower > upper):
        at = layout.label(i)
        raise ValueError(
            f"lower{at} = {lower[i]} is above upper{at} = {upper[i]}. "
            "Pass all lower bounds first, then all upper bounds."
        )
    for i in np.flatnonzero(layout.is_integer & (np.ceil(lower) > upper)):
        at = layout.label(i)
        raise ValueError(
            f"No integer lies between lower{at} = {lower[i]} and upper{at} = {upper[i]}. "
            "Widen the bounds, or take the variable out of integer."
        )


def _check_starts(space: Space) -> None:
    layout, lower, upper, x0 = space
    # The result of a float32 run may lie on the rounded bound, and must serve as a warm start.
    with np.errstate(over="ignore"):
        low, high = np.minimum(lower, lower.astype("f4")), np.maximum(upper, upper.astype("f4"))
    for row, i in np.argwhere(~((x0 >= low) & (x0 <= high) & np.isfinite(x0)))[:1]:
        which = f" of starting point {row}" if len(x0) > 1 else ""
        raise ValueError(
            f"x0{layout.label(i)} = {x0[row, i]}{which} is outside the bounds [{lower[i]}, {upper[i]}]. "
            "Move it inside, or widen the bounds."
        )


def _check_box(space: Space, dtype: Any) -> None:
    layout, lower, upper, x0 = space
    for name, bound in (("lower", lower), ("upper", upper)):
        for i in np.flatnonzero(np.isinf(bound) & (len(x0) == 0)):
            raise ValueError(
                f"{name}{layout.label(i)} is infinite, so agents cannot be sampled. "
                "Pass x0 to start from, or a finite bound."
            )
        for i in np.flatnonzero(np.isfinite(bound) & (np.abs(bound) > np.finfo(dtype).max / 8)):
            raise ValueError(
                f"{name}{layout.label(i)} = {bound[i]} is too large to compute with in {np.dtype(dtype)}. "
                "For no bound, pass inf together with x0."
            )
