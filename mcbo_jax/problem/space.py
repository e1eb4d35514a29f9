"""Bounds and starting points, checked and flattened."""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from mcbo_jax.problem import checks
from mcbo_jax.problem.box import Box
from mcbo_jax.problem.checks import plain_name
from mcbo_jax.problem.layout import Fixed, Layout
from mcbo_jax.problem.models import as_bounds
from mcbo_jax.problem.tables.series import column_labels
from mcbo_jax.problem.variables import Integer, Real, Variable
from mcbo_jax.xla.tracing import AnyArray, PyTree, is_float, is_traced, namespace

_FEWEST_VALUES = 100  # a range that holds fewer floats could not give each of the usual agents its own


class Space(NamedTuple):
    """Flat bounds, and starting points in rows (perhaps none)."""

    layout: Layout
    lower: AnyArray
    upper: AnyArray
    x0: AnyArray


def is_scalar(bound: PyTree) -> bool:
    return getattr(bound, "shape", None) == () and not isinstance(bound, Variable)


def has_variables(tree: PyTree) -> bool:
    return any(isinstance(leaf, Variable) for leaf in jax.tree.leaves(tree))


def make_space(lower: PyTree, upper: PyTree, integer: Sequence[int | str], x0: PyTree = None) -> Space:
    """Check `lower` and `upper` from `as_bounds`, or variables with `upper=None`.

    Where both bounds are scalars, `x0` tells the shape of a point.
    """
    if upper is None:
        layout = _declared(lower)
        low, high = zip(*(variable.bounds() for variable in jax.tree.leaves(lower)))
    else:
        if is_scalar(lower) and is_scalar(upper):
            lower = _fill(lower, _one_point(x0))
        low, high = _match(lower, upper)
        layout = Layout.of(low)
        layout = dataclasses.replace(layout, integer=_integer_indices(layout, integer))
    if layout.size == 0:
        raise ValueError("lower and upper are empty. Pass a bound for each variable.")
    space = Space(layout, layout.flatten(low), layout.flatten(high), np.empty((0, layout.size)))
    if not is_traced(space.lower, space.upper):
        _check_bounds(space)
    return space


def with_starts(space: Space, x0: AnyArray) -> Space:
    space = space._replace(x0=x0)
    if not is_traced(space[1:]):
        _check_starts(space)
    return space


def _declared(variables: PyTree) -> Layout:
    for path, leaf in jax.tree.leaves_with_path(variables):
        if not isinstance(leaf, Variable):
            raise TypeError(
                f"The variables hold {leaf!r:.80} at {jax.tree_util.keystr(path)}. "
                "Make each a Real, Integer, Choice or Permutation, and pass fixed values in args."
            )
    return Layout.of(variables)


def _one_point(x0: PyTree) -> PyTree:
    if x0 is None:
        raise ValueError(
            "lower and upper are both scalars, so the number of variables is unknown. "
            "Pass one of them as a list with an entry for each variable, or pass x0."
        )
    if hasattr(x0, "columns"):
        named = [label for label in column_labels(x0) if plain_name(label).startswith("x_")]
        return np.zeros(len(named or column_labels(x0)))
    points = as_bounds("x0", x0)
    is_complex = is_float(x0) and x0.dtype.kind == "c"  # it has gained an axis for its two parts
    return points[0] if getattr(points, "ndim", 0) == 2 + is_complex else points


def make_box(space: Space, dtype: np.dtype) -> Box:
    """The box that agents move in. An unbounded variable is sampled within max(1, |x0|) of `x0`."""
    xp = namespace(space.lower, space.upper, space.x0)
    if xp is np:
        _check_box(space, dtype)
        if dtype == np.float32:
            _check_single_precision(space)
    lower, upper = (xp.asarray(bound, dtype) for bound in (space.lower, space.upper))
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


def _widen(bound: AnyArray, margin: float) -> AnyArray:
    """Give an end value as wide a basin as the other integers, unless it would round past the bound."""
    xp = namespace(bound)
    return xp.where(xp.round(bound + margin) == bound, bound + margin, bound)


def _fill(scalar: AnyArray, like: PyTree) -> PyTree:
    xp = namespace(scalar)
    return jax.tree.map(
        lambda leaf: leaf if isinstance(leaf, Fixed) else xp.broadcast_to(scalar, leaf.shape), like
    )


def _match(lower: PyTree, upper: PyTree) -> tuple[PyTree, PyTree]:
    lower = _fill(lower, upper) if is_scalar(lower) else lower
    upper = _fill(upper, lower) if is_scalar(upper) else upper
    if Layout.of(lower).treedef != Layout.of(upper).treedef:
        raise ValueError(
            f"lower has the structure {jax.tree.structure(lower)} but upper has "
            f"{jax.tree.structure(upper)}. Pass matching bounds, or a scalar for one of them."
        )
    for (path, low), high in zip(jax.tree.leaves_with_path(lower), jax.tree.leaves(upper)):
        if np.ndim(low) and np.ndim(high) and low.shape != high.shape:
            at = jax.tree_util.keystr(path)
            raise ValueError(
                f"lower{at} has shape {low.shape} but upper{at} has shape {high.shape}, so they part "
                f"at index {min(low.size, high.size)}. Pass both bounds for every variable."
            )
    lower = jax.tree.map(lambda low, high: low if np.ndim(low) else _fill(low, high), lower, upper)
    return lower, jax.tree.map(_fill, upper, lower)


def _integer_indices(layout: Layout, integer: Sequence[int | str]) -> tuple[int, ...]:
    """Flat indices from indices and from the keys of a dict of variables."""
    found = [item for item in integer if not isinstance(item, str)]
    named = [item for item in integer if isinstance(item, str)]
    if len(found) > len(set(map(int, found))) and set(map(int, found)) <= {0, 1}:
        raise ValueError(
            f"integer={[int(i) for i in found]} looks like a mask, but must list each index once. "
            f"For that mask, pass integer={np.flatnonzero(found).tolist()}."
        )
    if named:
        keys = [jax.tree_util.keystr(path[:1], simple=True) for path in layout.paths()]
        owner = np.repeat(keys, [math.prod(shape) for shape in layout.shapes])
        for name in named:
            checks.choice("variable in integer:", name, dict.fromkeys(keys))
            found.extend(np.flatnonzero(owner == name))
    return checks.indices("integer", found, layout.size, "variables")


def flat_points(layout: Layout, name: str, points: PyTree) -> AnyArray:
    """Rows from one of the user's points, from several along a first axis, or from a list of them."""
    try:
        leaves = layout.floats(name, points)
        pairs = [(a.shape, shape) for a, shape in zip(leaves, layout.shapes) if not isinstance(a, Fixed)]
        for lead in ((), pairs[0][0][:1]):
            if all(found == lead + shape for found, shape in pairs):
                return layout.flatten(leaves).reshape(math.prod(lead), layout.size)
        found, wanted = (", ".join(map(str, shapes)) for shapes in zip(*pairs))
        error = ValueError(
            f"{name} has shape {found}, but the bounds have shape {wanted}. "
            "Pass one such point, or several along a first axis."
        )
    except LookupError:
        error = ValueError(
            f"{name} has the structure {jax.tree.structure(points)}, but the bounds have {layout.treedef}. "
            f"Pass {name} in the form of the bounds."
        )
    if isinstance(points, list | tuple) and points and not np.isscalar(points[0]):
        return namespace(points).concatenate([flat_points(layout, name, point) for point in points])
    raise error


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
    # The result of a float32 run, or a leaf in half precision, may lie on the rounded bound, and must serve
    # as a warm start.
    with np.errstate(over="ignore"):
        low, high = np.minimum(lower, layout.coarsest(lower)), np.maximum(upper, layout.coarsest(upper))
    for row, i in np.argwhere(~((x0 >= low) & (x0 <= high) & np.isfinite(x0)))[:1]:
        which = f" of starting point {row}" if len(x0) > 1 else ""
        raise ValueError(
            f"x0{layout.label(i)} = {x0[row, i]}{which} is outside the bounds [{lower[i]}, {upper[i]}]. "
            "Move it inside, or widen the bounds."
        )


def _check_box(space: Space, dtype: np.dtype) -> None:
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


def _check_single_precision(space: Space) -> None:
    """Refuse a range in which float32 has hardly any values, and whole numbers that int32 cannot hold."""
    layout, bounds = space.layout, np.array([space.lower, space.upper], float)
    needed, is_int32 = np.where(layout.is_integer, 1.0, 0.0), np.zeros(layout.size, bool)
    for part in layout.parts:
        kind = part.kind
        if isinstance(kind, Real | Integer) and not is_traced(kind.lower, kind.upper):
            if kind.log or kind.step is not None:  # the flat bounds are not in the user's units
                bounds[:, part.place] = np.ravel(kind.lower), np.ravel(kind.upper)
            needed[part.place] = kind.step or isinstance(kind, Integer)
            is_int32[part.place] = isinstance(kind, Integer)
    largest, width = np.abs(np.where(np.isfinite(bounds), bounds, 0)).max(axis=0), bounds[1] - bounds[0]
    with np.errstate(over="ignore"):
        spacing = np.spacing(largest.astype(np.float32))
    is_coarse = (width > 0) & (spacing > np.maximum(needed, width / _FEWEST_VALUES))
    for i in np.flatnonzero(is_coarse | (is_int32 & (largest >= 2**31))):
        raise ValueError(
            f"x{layout.label(i)} lies in {bounds[:, i].tolist()}, which 32 bits cannot resolve. "
            'Call jax.config.update("jax_enable_x64", True) first, or search over an offset from the lower '
            "bound. To hold it fixed, pass equal bounds."
        )
