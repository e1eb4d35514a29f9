"""Why a derivative may not be trusted, and how the user hears of it, also under `jit`."""

import contextlib
import enum
import functools
import warnings
from collections.abc import Iterable

import jax
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from mcbo_jax.xla.placement import can_call_back
from mcbo_jax.xla.tracing import AnyArray, PyTree, is_traced

_TOLERATED = 0.02  # the share of the rows that may lack a derivative without a warning


class GradientWarning(UserWarning):
    """A derivative through the solver cannot be trusted. Under `jit`, it is raised as the program runs.

    Examples:
        >>> issubclass(GradientWarning, UserWarning)
        True
    """


class Verdict(enum.IntEnum):
    """What was found at a row. From `UNSETTLED` on, its derivative cannot be trusted."""

    REGULAR = 0
    FLAT = 1
    UNSETTLED = 2
    NOT_FINITE = 3
    JUMP = 4
    FORBIDDEN = 5
    GAP = 6
    THIN = 7
    FAR = 8
    INFEASIBLE = 9


SMOOTHING = (
    'pass gradient="none" and smooth the loss with optax.perturbations.make_perturbed_fun, '
    "as docs/gradients.md shows"
)
_ONLY_IN_SUM = "The derivative holds for the hypervolume, but that of a mean over the rows may be off."
ADVICE = {
    Verdict.FLAT: "Some direction changes no objective. The derivative has no part along it, and is right "
    "for all that the objectives determine. If the loss depends on that direction, add a regularizing term.",
    Verdict.UNSETTLED: "The optimality conditions could not be solved near the point. It may lie on a kink "
    "that is out of sight, as in jnp.interp, sign, argsort, cond or while_loop. "
    "Write kinks with abs, maximum, where or sort.",
    Verdict.NOT_FINITE: "fun has no finite derivatives near the point. Keep the bounds inside the domain of "
    "its logarithms, roots and quotients, or return that domain as a constraint.",
    Verdict.JUMP: "fun changes in a way that its derivative does not show, as with rounding, counts, "
    f"thresholds or stop_gradient. Make it continuous, declare whole numbers as Integer, or {SMOOTHING}.",
    Verdict.FORBIDDEN: "The point lies at the edge of allowed=, which has no derivative. "
    "Return that rule from fun as a constraint.",
    Verdict.GAP: f"The front is in pieces, and points cross from one to another. {_ONLY_IN_SUM} "
    "If the gap is not real, raise the budget.",
    Verdict.THIN: f"The front is a narrow strip, as two objectives nearly agree. {_ONLY_IN_SUM} "
    "Merge those two, or pass weights=.",
    Verdict.FAR: "The point is far from any solution. Raise the budget, or start from an earlier result.x.",
    Verdict.INFEASIBLE: "The point is infeasible, or its evaluation failed. "
    "Check the constraints, or raise the budget.",
}


_UNCHECKED = (
    "A program that is exported, or lowered for another platform, or run with a JAX_PLATFORMS that lacks "
    "cpu, cannot warn where its gradient through the solver is not to be trusted. "
    "Return the masks of diagnose from it, and look at those."
)


def warn_of_verdicts(verdict: Array) -> None:
    """Warn if more than a few rows of any run have no derivative to trust."""
    causes = [cause for cause in Verdict if cause >= Verdict.UNSETTLED]
    is_doubtful = ((verdict >= Verdict.UNSETTLED).mean(axis=-1) > _TOLERATED) | (verdict == Verdict.GAP).any(
        axis=-1
    )
    found = ((verdict[..., None] == np.array(causes)).any(axis=-2) & is_doubtful[..., None]).reshape(
        -1, len(causes)
    )
    opening = "The gradient through the solver cannot be trusted at some rows, which diagnose shows."
    warn_where(found.any(axis=0), [f"{opening} {ADVICE[cause]}" for cause in causes])


def warn_where(flags: AnyArray, messages: Iterable[str]) -> None:
    """Warn with each message whose flag is set. A program calls Python only if one is."""
    if not is_traced(flags):
        _say(tuple(messages), flags)
    elif not _is_switched_off():  # a program that holds a callback cannot be cached on disk
        _WARN.bind(flags, messages=tuple(messages))


def _say(messages: tuple[str, ...], flags: AnyArray) -> None:
    for row in np.flatnonzero(jax.device_get(flags)):
        warnings.warn(messages[row], GradientWarning, stacklevel=2)


def _is_switched_off() -> bool:
    """Whether the user ignores just this warning, by its class."""
    for action, text, category, module, _ in warnings.filters:
        if issubclass(GradientWarning, category) and text is None and module is None:
            return action == "ignore" and category is GradientWarning
    return False


def _lowered_warning(context: PyTree, flags: PyTree, *, messages: tuple[str, ...]) -> PyTree:
    """A callback, unless the program is exported or lowered for another platform, which allows none."""
    module, platform = context.module_context, None
    with contextlib.suppress(RuntimeError):  # the platform is not on this machine
        platform = getattr(module.get_backend(optional=True), "platform", None)
    is_here = set(module.platforms) <= ({"cuda", "rocm"} if platform == "gpu" else {platform})
    if module.lowering_parameters.for_export or not is_here or not can_call_back():
        warnings.warn(_UNCHECKED, GradientWarning, stacklevel=2)
        return []

    def call(flags: Array) -> list[Array]:
        say = functools.partial(jax.debug.callback, functools.partial(_say, messages))
        lax.cond(flags.any(), say, lambda _: None, flags)
        return []

    return mlir.lower_fun(call, multiple_results=True)(context, flags)


def _batched_warning(operands: list[Array], axes: list[int], **messages: PyTree) -> tuple[list, list]:
    """One for the whole batch. Under `vmap`, a `cond` would call Python for every member."""
    return _WARN.bind(operands[0].any(axis=axes[0]), **messages), []


def _warning_effects(*_: PyTree, **__: PyTree) -> PyTree:
    return [], jax.make_jaxpr(lambda: jax.debug.callback(print))().effects


_WARN = Primitive("warn")
_WARN.multiple_results = True
_WARN.def_impl(lambda flags, messages: _say(messages, flags) or [])  # type: ignore[func-returns-value]
_WARN.def_effectful_abstract_eval(_warning_effects)
batching.primitive_batchers[_WARN] = _batched_warning
mlir.register_lowering(_WARN, _lowered_warning, cacheable=False)


def doubted(tangent: Array, message: str) -> Array:
    """The same tangent, which warns if it is used. That is known by the time that a program is compiled."""
    return _DOUBTED.bind(tangent, message=message)


def _used(tangent: PyTree, *_: PyTree, message: str) -> PyTree:
    if not isinstance(tangent, ad.Zero):
        warnings.warn(message, GradientWarning, stacklevel=2)
    return tangent


_DOUBTED = Primitive("doubted")
_DOUBTED.def_impl(_used)
_DOUBTED.def_abstract_eval(lambda aval, **_: aval)
ad.deflinear2(_DOUBTED, lambda cotangent, _, message: [_used(cotangent, message=message)])
batching.defvectorized(_DOUBTED)
mlir.register_lowering(_DOUBTED, lambda _, value, message: [_used(value, message=message)], cacheable=False)
