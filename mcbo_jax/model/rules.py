"""`allowed=` as part of a compiled program."""

import jax
import jax.numpy as jnp
import numpy as np

from mcbo_jax.core.types import Box
from mcbo_jax.model.problem import Problem
from mcbo_jax.model.space import Space
from mcbo_jax.xla.traces import Traced, trace

NOTHING_ALLOWED = (
    "No point was found where allowed(x) is true. Check the rule at a point that it should allow, narrow "
    "the bounds to where it holds, or pass such a point as x0."
)
NO_MORE_ALLOWED = (
    "No further point was found where allowed(x) is true, though there may be some. If the rule leaves only "
    "single points or a thin set, describe those by Choice or Integer, or return it from fun as a constraint."
)


def traced_rule(problem: Problem, space: Space, box: Box, *, in_python: bool, is_host: bool) -> Traced | None:
    """The rule in `allowed=`, traced. It is None if there is none, or if Python applies the rule instead."""
    if (allowed := problem.allowed) is None or in_python:
        return None
    point = jax.ShapeDtypeStruct(box.lower.shape, box.lower.dtype)
    try:
        return trace(lambda _, x: jnp.asarray(allowed(space.layout.decode(x)), np.bool_).reshape(()), point)
    except (TypeError, IndexError) as error:
        # The callback counts a point that is not allowed as a failure.
        if is_host and problem.fun is not None:
            return None
        raise TypeError(
            "Under jit, vmap or grad, and with devices or smooth=True, JAX must be able to trace allowed. "
            "Write it with jax.numpy, and with & and | in place of `and` and `or`."
        ) from error
