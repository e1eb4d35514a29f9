"""How a point that is chosen from a front slides along it, as the front or the wish changes.

Points are in the frame of the front. A point's place is its part across the diagonal, and the front is the
height along the diagonal as a function of the place. A choice is the root of a condition on the front's
slope, and the rows near it tell that slope.
"""

import enum
import functools
import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mcbo_jax.methods.normalization import Normalization
from mcbo_jax.problem.shapes import Mask
from mcbo_jax.xla.arrays import product

_SHARE, _PER_COEFFICIENT = 0.2, 3  # of the rows that a fit spans, and the least number for each coefficient
_RANK = 0.02  # a singular value below this share of the largest counts as 0


class Rule(enum.IntEnum):
    CLOSEST = 0  # to a wish
    KNEE = 1  # the lowest height
    CENTRE = 2  # the place 0, where the worst objective is best


def across(m: int) -> np.ndarray:
    """An orthonormal basis, (m, m - 1), of the directions across the diagonal."""
    k = np.arange(1, m)
    return ((np.arange(m)[:, None] < k) - k * (np.arange(m)[:, None] == k)) / np.sqrt(k * (k + 1))


def in_frame(frame: Normalization, d_frame: Normalization, f: Array, df: Array | None) -> tuple[Array, Array]:
    """Values and their change, in a frame that changes too."""
    u = (f - frame.ideal) / frame.extent
    return u, ((0 if df is None else df) - d_frame.ideal - jnp.nan_to_num(u) * d_frame.extent) / frame.extent


def inverse(matrix: Array) -> Array:
    return jnp.linalg.pinv(jnp.nan_to_num(matrix, posinf=0, neginf=0), rtol=_RANK)


class Patch(NamedTuple):
    """The rows near one of them."""

    counts: Mask
    row: Array
    width: Array  # of the kernel, in places

    @classmethod
    def around(cls, u: Array, counts: Mask, row: Array) -> "Patch":
        m, places = u.shape[1], places_of(u)
        distances = jnp.where(counts, jnp.linalg.norm(places - places[row], axis=1), jnp.inf)
        wanted = jnp.maximum((_SHARE * counts.sum()).astype(np.int32), _PER_COEFFICIENT * m * (m + 1) // 2)
        reach = jnp.sort(distances)[jnp.clip(wanted, 0, counts.sum() - 1)]
        return cls(counts, row, jnp.where((reach > 0) & (reach < jnp.inf), reach / 2, 1))

    def weights(self, offsets: Array) -> Array:
        return self.counts * jnp.exp(-0.5 * (offsets**2).sum(axis=1))

    def offsets(self, u: Array, shift: Array | float = 0.0) -> Array:
        """The places of the rows, in widths, from that of the patch's own row plus a shift."""
        return jnp.where(self.counts[:, None], places_of(u - u[self.row]) - shift, 0) / self.width

    def fit(self, offsets: Array, values: Array) -> tuple[Array, Array]:
        """The slopes, (m - 1, k), of a weighted quadratic fit to each column, and the variance left."""
        pairs = [a * b for a, b in itertools.combinations_with_replacement(offsets.T, 2)]
        features = jnp.column_stack([jnp.ones_like(offsets[:, 0]), offsets, *pairs])
        weights, values = self.weights(offsets), jnp.where(self.counts[:, None], values - values[self.row], 0)
        weighted = features.T * weights
        gram = product(weighted, features) + 1e-4 * jnp.eye(features.shape[1], dtype=weights.dtype)
        coefficients = jnp.linalg.solve(gram, product(weighted, values))
        variance = product(weights, (values - product(features, coefficients)) ** 2) / weights.sum()
        return coefficients[1 : 1 + offsets.shape[1]] / self.width, variance

    def tangents(self, u: Array, shift: Array | float = 0.0) -> Array:
        """The front's derivatives by the place, (m - 1, m)."""
        m = u.shape[1]
        return (
            across(m).T.astype(u.dtype) + self.fit(self.offsets(u, shift), u.mean(axis=1, keepdims=True))[0]
        )

    def is_sparse(self, u: Array) -> Array:
        """Whether the rows are too few for a fit, or do not spread in all directions."""
        offsets, m = self.offsets(u), u.shape[1]
        spread = jnp.linalg.eigvalsh(product(offsets.T * self.weights(offsets), offsets))
        return (self.counts.sum() < m * (m + 1)) | (spread[0] < 0.02 * spread[-1])


def slide(
    u: Array, du: Array, patch: Patch, rule: Array | Rule, wish: Array, d_wish: Array, tangents: Array
) -> tuple[Array, Array]:
    """Where the exact choice lies from its row, and how that changes. Both are in places, (m - 1,).

    `wish` is NaN for a free objective. `tangents` are the front's at that row, as exactly as they are known.
    """
    row, is_wished, zero = patch.row, ~jnp.isnan(wish), jnp.zeros_like(u[0, 1:])
    wish, d_wish = jnp.where(is_wished, wish, 0), jnp.where(is_wished, d_wish, 0)

    def condition(offset: Array, shift: Array, u: Array, wish: Array) -> Array:
        """What is 0 at the choice. It is taken at a known offset from the row, plus a small shift."""
        fitted = patch.tangents(u, offset + shift)
        turned = fitted - lax.stop_gradient(fitted)
        misses = is_wished * (u[row] + product(offset + shift, tangents) + product(offset, turned) - wish)
        conditions = (
            product(tangents + turned, misses),
            fitted.sum(axis=1),
            places_of(u[row]) + offset + shift,
        )
        return jnp.stack(conditions)[rule]

    pull, stiffness = condition(zero, zero, u, wish), jax.jacfwd(condition, 1)(zero, zero, u, wish)
    free = _along_edge(patch, u, pull, stiffness, rule)

    def step(stiffness: Array, pull: Array) -> Array:
        return -product(inverse(product(product(free, stiffness), free)), pull)

    offset = step(stiffness, pull)
    offset *= 0.5 * patch.width / jnp.maximum(jnp.linalg.norm(offset), 0.5 * patch.width)
    push = jax.jvp(functools.partial(condition, offset, zero), (u, wish), (du, d_wish))[1]
    return offset, step(jax.jacfwd(condition, 1)(offset, zero, u, wish), push)


def _along_edge(patch: Patch, u: Array, pull: Array, stiffness: Array, rule: Array | Rule) -> Array:
    """The projection on the directions in which the edge of the front does not hold the choice."""
    size = jnp.linalg.norm(pull)
    way, offsets = -pull / jnp.where(size > 0, size, 1), patch.offsets(u)
    is_near = patch.counts & ((offsets**2).sum(axis=1) < 4)
    is_last = jnp.where(is_near, product(offsets, way), 0).max() < (0.02 if len(way) == 1 else 0.5)
    is_pressed = size > 0.3 * patch.width * product(way, product(stiffness, way))
    is_held = is_last & is_pressed & (rule != Rule.CENTRE)
    return jnp.eye(len(way), dtype=u.dtype) - is_held * jnp.outer(way, way)


def places_of(u: Array) -> Array:
    return product(u, jnp.asarray(across(u.shape[-1]), u.dtype))


def best_tangents(patch: Patch, u: Array, ways: Array) -> tuple[Array, Array, Array]:
    """The front's tangents at the patch's row, whether they are exact, and then how they mix the `ways`.

    `ways`, (m - 1, m), are directions along the front from the optimality conditions, or NaN if none are
    known.
    """
    by_way = jnp.nan_to_num(places_of(ways))
    sizes = jnp.linalg.svd(by_way, compute_uv=False)
    is_exact = (sizes[-1] > _RANK * sizes[0]) & (sizes[0] > 1e-3)
    mix = jnp.where(is_exact, inverse(by_way), 0)
    return jnp.where(is_exact, product(mix, jnp.nan_to_num(ways)), patch.tangents(u)), is_exact, mix
