"""Starting points and their values: `x0` and `f0`."""

import dataclasses
import warnings

import jax
import numpy as np

from mcbo_jax.problem import batches
from mcbo_jax.problem.evaluation import Values
from mcbo_jax.problem.models import leaf_types
from mcbo_jax.problem.outputs import Reader
from mcbo_jax.problem.problem import Problem, bound_labels, bound_order, bound_types
from mcbo_jax.problem.rules import forbidden_rows, python_rule
from mcbo_jax.problem.space import Space, flat_points, is_scalar, make_space, with_starts
from mcbo_jax.problem.tables.reading import read_tables
from mcbo_jax.xla.dicts import key_order
from mcbo_jax.xla.tracing import PyTree, is_traced


def started(problem: Problem, x0: PyTree, f0: PyTree) -> tuple[Space, Values | None]:
    """The problem's space with the starting points that belong in it, and their values if they were given."""
    space = make_space(problem.lower, problem.upper, problem.integer, x0)
    dtypes, order = bound_types(problem), bound_order(problem)
    if is_scalar(problem.lower) and is_scalar(problem.upper):  # so x0 shows the form of a point
        dtypes, order = dtypes | leaf_types(x0), key_order(x0)
    if problem.host or problem.fun is None:  # Python gets float64 for float32
        dtypes = {path: dtype for path, dtype in dtypes.items() if dtype != np.float32}
    space = space._replace(
        layout=dataclasses.replace(space.layout, labels=bound_labels(problem), dtypes=dtypes, order=order)
    )
    if problem.fun is None or (problem.host and not problem.vectorized):
        space = space._replace(layout=space.layout.for_python())
    if x0 is None and f0 is not None:
        raise ValueError("f0 holds the values of the points in x0. Pass x0 as well.")
    if x0 is None:
        return space, None
    x, f0 = read_tables(space.layout, x0, f0, problem.names, problem.noisy)
    space = with_starts(space, flat_points(space.layout, "x0", x0) if x is None else x)
    if not len(space.x0):
        warnings.warn("x0 has no rows, so the run starts from random points alone.", stacklevel=2)
    values = _given_values(problem, f0, len(space.x0)) if f0 is not None and len(space.x0) else None
    if is_traced(space.x0):
        return space, values
    x, is_allowed = np.asarray(space.x0), python_rule(problem, space.layout)
    # Without its values, a point between two steps is simply rounded before it is evaluated.
    is_between = space.layout.is_off_grid(x) & (f0 is not None)
    unfit = {"lie between the values that an integer or a step permits": is_between}
    unfit["are not allowed"] = forbidden_rows(is_allowed, x)
    if values is not None and not is_traced(values):
        is_partial = batches.partly_measured(values)
        unfit["lack some of their values in f0 (for a failure, leave all blank)"] = is_partial
    for reason, rows in unfit.items():
        if rows.any():
            listed = np.flatnonzero(rows).tolist()
            warnings.warn(f"The rows {listed!s:.200} of x0 {reason}, and are left out.", stacklevel=2)
    fit = ~np.any(list(unfit.values()), axis=0)
    if fit.all():
        return space, values
    return space._replace(x0=x[fit]), batches.take(values, fit) if fit.any() else None


def _given_values(problem: Problem, f0: PyTree, n: int) -> Values:
    """Read f0 as `Values`. With `has_aux`, it may come with its aux or without."""
    first = f0[0] if isinstance(f0, list) and f0 else f0
    has_aux = problem.has_aux and type(first) is tuple and len(first) == 2 and not np.isscalar(first[0])
    reader = Reader(problem.names, has_aux)
    try:
        if (
            n == 1
            and all(np.ndim(leaf) < 2 for leaf in jax.tree.leaves(f0))
            and not isinstance(first, np.ndarray | list)
        ):
            f0 = [f0]
        elif n == 1 and getattr(f0, "ndim", 0) == 1:
            f0 = f0[None]
        values = batches.told(reader, f0, n, None)
    except (ValueError, TypeError) as error:
        raise type(error)(f"f0 must hold what fun gave at each of the {n} points in x0. {error}") from None
    if values is None:
        raise ValueError("Every value in f0 is missing. Leave f0 out, and those points are evaluated.")
    return values
