"""The optimality conditions of N sub-problems at once, and their linearization.

Row i minimizes t subject to c_k(x) <= t for its terms, c_j(x) <= 0 for inequalities, c_j(x) = 0 for
equalities, and the box. A solver without gradients ends near a solution, not on it, and its active set
cannot be read off there. So a few active-set Newton steps find the solution that each point stands for.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import lu_factor, lu_solve

from mcbo_jax.core.types import Box

REGULAR, SINGULAR, UNCONVERGED = range(3)
# In widths of the box: how far Newton's method may go, and how far a converged point is from its solution.
_REACH, _CLOSE = 0.5, 0.1
_NEAR, _NUDGE, _ENOUGH, _MOST_STEPS = 0.02, 1e-6, 5e-4, 16

Conditions = Callable[[Array], Array]  # from (N, d) to (N, K), row by row


class Roles(NamedTuple):
    is_term: np.ndarray  # (K,)
    is_equality: np.ndarray  # (K,)
    usable: Array  # (N, K): false for a term of zero weight
    frozen: Array  # (d,): integer and fixed variables


class Solution(NamedTuple):
    x: Array
    mu: Array  # multipliers
    active: Array
    side: Array  # -1 or 1 for a variable at its lower or upper bound
    fixed: Array
    factors: Any  # of the equilibrated Newton matrix
    scale: Array
    verdict: Array
    finite: Array  # whether the derivatives at `x` are


def stationarity(conditions: Conditions, x: Array, mu: Array) -> tuple[Array, Array]:
    """The Lagrangian's gradient, and the conditions."""
    values, pull = jax.vjp(conditions, x)
    return pull(mu)[0], values


def inside(x: Array, box: Box) -> Array:
    """A hair off the bounds, where roots and norms often have no derivative."""
    hair = _NUDGE * (box.sample_upper - box.sample_lower)
    return jnp.clip(x, box.lower + hair, box.upper - hair)


def widths_of(box: Box) -> Array:
    return jnp.where(box.sample_upper > box.sample_lower, box.sample_upper - box.sample_lower, 1)


def solve(conditions: Conditions, start: Array, box: Box, roles: Roles, feasible: Array) -> Solution:
    (n, d), k, dtype, width = start.shape, len(roles.is_term), start.dtype, widths_of(box)
    term, probe = roles.is_term.astype(dtype), np.cos(np.arange(d) ** 2 + 1).astype(dtype)

    def derivatives(x: Array, mu: Array) -> tuple[Array, Array, Array]:
        x = inside(x, box)
        c, pull = jax.vjp(conditions, x)
        jacobian = jax.vmap(lambda e: pull(jnp.broadcast_to(e, c.shape))[0], out_axes=1)(
            jnp.eye(k, dtype=dtype)
        )
        push = jax.linearize(lambda x: stationarity(conditions, x, mu)[0], x)[1]
        hessian = lax.map(lambda e: push(jnp.broadcast_to(e, x.shape)), jnp.diag(width), batch_size=64)
        return c, jacobian * width, jnp.moveaxis(hessian, 0, 1) * width

    def newton(carry: tuple[Any, Solution]) -> tuple[Any, Solution]:
        turn, old = carry
        x, mu = old.x, old.mu
        c, jacobian, hessian = derivatives(x, mu)
        slope = jnp.linalg.norm(jacobian, axis=2)
        near = roles.usable & (roles.is_term | roles.is_equality | (c > -_NEAR * slope))
        active = jnp.where(turn == 0, near, old.active)
        jacobian_in = jnp.where(active[..., None], jacobian, 0)
        finite = jnp.isfinite(c.sum(axis=1) + jacobian.sum(axis=(1, 2)) + hessian.sum(axis=(1, 2)))

        side = _sides(x, box, mu[..., None] * jacobian_in, jnp.diagonal(hessian, axis1=1, axis2=2))
        unused = (jnp.abs(hessian).sum(axis=2) + jnp.abs(jacobian_in).sum(axis=1)) == 0
        fixed = (side != 0) | roles.frozen | unused
        side = jnp.where(roles.frozen, 0, side)
        to_wall = jnp.where(side == 0, 0, (jnp.where(side < 0, box.lower, box.upper) - x) / width)
        factors, scale = _factorize(hessian, jacobian_in, term * active, fixed, active)
        known = jnp.where(fixed, 0, -(hessian * to_wall[:, None]).sum(axis=2))
        offset = jnp.where(active, c + (jacobian * to_wall[:, None]).sum(axis=2), 0)
        answer = _apply(factors, scale, jnp.concatenate([known, -jnp.ones((n, 1), dtype), -offset], axis=1))
        step, level, new_mu = (
            jnp.where(fixed, to_wall, answer[:, :d]),
            answer[:, d : d + 1],
            answer[:, d + 1 :],
        )

        # Release the condition that pulls the wrong way most, or else take up the most violated one.
        force = jnp.where(active & ~roles.is_equality, new_mu * jnp.where(roles.is_term, 1, slope), 0)
        release = (force < -1e-6) & (force == force.min(axis=1, keepdims=True))
        waits = release.any(axis=1, keepdims=True)
        excess = (c + (jacobian * step[:, None]).sum(axis=2) - term * level) / (slope + 1e-30)
        excess = jnp.where(roles.usable & ~active & ~waits, excess, 0)
        take = (excess > _ENOUGH / 8) & (excess == excess.max(axis=1, keepdims=True))
        length = jnp.abs(step).max(axis=1, keepdims=True)
        moved = jnp.clip(x + step * width * jnp.minimum(1, _REACH / 2 / length), box.lower, box.upper)
        moved = jnp.where(waits | (turn == 0) | (length == 0), x, moved)
        new_mu = jnp.where(active & roles.is_equality, new_mu, jnp.where(active, jnp.maximum(new_mu, 0), 0))
        new_mu /= (new_mu * term).sum(axis=1, keepdims=True)

        response = jax.vmap(lu_solve)(factors, jnp.pad(probe * ~fixed, ((0, 0), (0, k + 1))))
        weak = ~(jnp.abs(response[:, :d]).max(axis=1) < 0.03 / _damping(dtype))
        steady = jnp.abs((new_mu - mu) * slope).max(axis=1) <= 0.02 * jnp.abs(new_mu * slope).max(axis=1)
        done = (length[:, 0] < _ENOUGH) & steady & ~(release | take).any(axis=1) & (turn > 0)
        lost = ~finite | ~(jnp.abs((moved - start) / width).max(axis=1) <= _REACH + 1e-3)
        verdict = jnp.where(
            done & ~lost, jnp.where(weak, SINGULAR, REGULAR), jnp.where(lost, UNCONVERGED, -1)
        )
        verdict = jnp.where(~finite | (weak & lost), SINGULAR, verdict).astype(np.int32)
        verdict = jnp.where(feasible, verdict, UNCONVERGED)
        finite = jnp.where(turn == 0, finite, old.finite)
        new = Solution(
            moved, new_mu, (active & ~release) | take, side, fixed, factors, scale, verdict, finite
        )
        return turn + 1, jax.tree.map(lambda a, b: jnp.where(_by_row(old.verdict < 0, a), a, b), new, old)

    mu = term * roles.usable
    size, none = d + 1 + k, jnp.zeros((n, d), np.int32)
    factors = jnp.zeros((n, size, size), dtype), jnp.zeros((n, size), np.int32)
    first = Solution(
        x=start,
        mu=mu / mu.sum(axis=1, keepdims=True),
        active=roles.usable,
        side=none,
        fixed=none > 0,
        factors=factors,
        scale=factors[0][:, 0],
        verdict=none[:, 0] - 1,
        finite=none[:, 0] == 0,
    )
    _, last = lax.while_loop(lambda c: (c[0] < _MOST_STEPS) & (c[1].verdict < 0).any(), newton, (0, first))
    verdict = jnp.where(last.verdict < 0, UNCONVERGED, last.verdict)
    good = verdict == REGULAR
    # The other rows get a harmless system, because reverse mode would turn 0 * NaN into NaN.
    plain = jnp.eye(size, dtype=dtype), lax.iota(np.int32, size)
    harmless = Solution(start, 0, False, 0, True, plain, 0, verdict, last.finite)  # type: ignore[arg-type]
    last = last._replace(
        verdict=jnp.where((jnp.abs(last.x - start) > _CLOSE * width).any(axis=1), UNCONVERGED, verdict)
    )
    return jax.tree.map(lambda a, b: jnp.where(_by_row(good, a), a, b), last, harmless)


def tangent(solution: Solution, box: Box, gradient: Array, values: Array) -> Array:
    """How the free variables move when the Lagrangian's gradient and the conditions change by these."""
    width, d = widths_of(box), gradient.shape[1]
    gradient, values = jnp.where(solution.fixed, 0, gradient * width), jnp.where(solution.active, values, 0)
    change = jnp.concatenate([gradient, jnp.pad(values, ((0, 0), (1, 0)))], axis=1)
    return jnp.where(solution.fixed, 0, -_apply(solution.factors, solution.scale, change)[:, :d] * width)


def _sides(x: Array, box: Box, pulls: Array, curvature: Array) -> Array:
    """The bound that holds each variable: it is on it, or a Newton step along it alone would cross it."""
    gradient = pulls.sum(axis=1)
    room = jnp.where(gradient > 0, x - box.lower, box.upper - x) / widths_of(box)
    # Where the objectives pull against each other, the sign of the sum rests on inexact multipliers.
    unanimous = jnp.abs(gradient) > 0.99 * jnp.abs(pulls).sum(axis=1)
    held = (room <= 2 * _NUDGE) | (unanimous & (room < 2 * _CLOSE) & (room * curvature < jnp.abs(gradient)))
    return jnp.where(held, -jnp.sign(gradient), 0).astype(np.int32)


def _damping(dtype: Any) -> float:
    return 1e-6 if dtype == np.float32 else 1e-10


def _factorize(
    hessian: Array, jacobian: Array, term: Array, fixed: Array, active: Array
) -> tuple[Any, Array]:
    """The matrix in (x, t, mu), equilibrated so that units do not matter, and damped so that it inverts."""
    (n, d), k = fixed.shape, active.shape[1]
    lower = jnp.concatenate([jacobian, -term[..., None]], axis=2)
    upper = jnp.concatenate([jnp.pad(hessian, ((0, 0), (0, 1), (0, 1))), jnp.swapaxes(lower, 1, 2)], axis=2)
    matrix = jnp.concatenate([upper, jnp.pad(lower, ((0, 0), (0, 0), (0, k)))], axis=1)
    live = jnp.concatenate([~fixed, jnp.ones((n, 1), bool), active], axis=1)
    matrix = jnp.where(live[:, None] & live[..., None], matrix, 0)

    def balance(_: int, scale: Array) -> Array:
        size = scale * (jnp.abs(matrix) * scale[..., None]).sum(axis=1)
        return scale * lax.rsqrt(jnp.where(size > 0, size, 1))

    scale = lax.fori_loop(0, 4, balance, jnp.ones(live.shape, matrix.dtype))
    signs = np.where(np.arange(d + 1 + k) <= d, 1, -1).astype(matrix.dtype)
    diagonal = jnp.where(live, _damping(matrix.dtype) * signs, 1)
    matrix = matrix * scale[:, None] * scale[..., None] + diagonal[:, None] * jnp.eye(
        d + 1 + k, dtype=matrix.dtype
    )
    return jax.vmap(lu_factor)(matrix), scale


def _apply(factors: Any, scale: Array, right: Array) -> Array:
    return scale * jax.vmap(lu_solve)(factors, scale * right)


def _by_row(mask: Array, like: Array) -> Array:
    return mask.reshape(-1, *[1] * (like.ndim - 1))
