"""A CPU that takes a GPU's routes through the package, and has the arithmetic in which a GPU differs."""

import contextlib
import os
import types
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax._src.interpreters import mlir
from jax.extend.core.primitives import div_p, scatter_add_p

from mcbo_jax.run import devices, job, programs
from mcbo_jax.xla import platform

CARD = types.SimpleNamespace(platform="gpu", memory_stats=lambda: {"bytes_limit": 60 * 2**30})
_EMULATING = jax.make_user_context(None)  # it keeps JAX's caches apart
_PROGRAMS = {}


def _for_floats(primitive, function, dtypes):
    """Lower the primitive as this function where its result has one of these types."""
    usual = (mlir._platform_specific_lowerings["cpu"].get(primitive) or mlir._lowerings[primitive]).rule
    emulated, is_inside = mlir.lower_fun(function, multiple_results=False), []

    def rule(context, *operands, **options):
        if is_inside or context.avals_out[0].dtype not in dtypes:
            return usual(context, *operands, **options)
        is_inside.append(True)
        try:
            return emulated(context, *operands, **options)
        finally:
            is_inside.pop()

    mlir.register_lowering(primitive, rule, platform="cpu", cacheable=False)


def _unordered_sum(operand, indices, updates, *, dimension_numbers, mode, **_):
    """A GPU adds colliding updates in any order, so their sum has no definite bits. Here it is NaN."""

    def added(operand, updates):
        return lax.scatter_add(operand, indices, updates, dimension_numbers, mode=mode)

    hits = added(jnp.zeros(operand.shape, np.int32), (updates != 0).astype(np.int32))
    return jnp.where(hits > 1, np.nan, added(operand, updates))


@contextlib.contextmanager
def gpu_arithmetic():
    """A quotient in float32 is a product with the reciprocal, and additions that collide give NaN."""
    with (
        mock.patch.dict(mlir._platform_specific_lowerings["cpu"]),
        mock.patch.dict(os.environ, MCBO_JAX_CACHE=""),
        mock.patch.object(programs, "_PROGRAMS", _PROGRAMS),
        _EMULATING("arithmetic"),
    ):
        _for_floats(div_p, lambda a, b: a * lax.integer_pow(b, -1), [np.float32])
        _for_floats(scatter_add_p, _unordered_sum, [np.float32, np.float64])
        yield


@contextlib.contextmanager
def emulated_gpu():
    """That arithmetic, and solves that take their device for a GPU."""
    with (
        gpu_arithmetic(),
        _EMULATING("routes"),
        mock.patch.object(job, "device_of", lambda *_: CARD),
        mock.patch.object(devices, "is_first_cpu", lambda *_: False),
        mock.patch.object(programs, "is_first_cpu", lambda *_: False),
        mock.patch.object(programs, "tracing_for", lambda _: platform.tracing_for("gpu")),
    ):
        yield
