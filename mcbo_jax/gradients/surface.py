"""With over two objectives, how points slide so as to stay evenly spread over a front that changes its shape.

The flow must follow the rim of the front, and must change the area around every point by the same factor. Of
all such flows, the slowest is taken. It is found by least squares, as a sum of a few bumps. The returned rows
lie inside the rim, so further sub-problems look for it, from beyond the outermost ones.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mcbo_jax.gradients.choice import across, places_of
from mcbo_jax.problem.shapes import Indices, Mask
from mcbo_jax.xla.arrays import product, squared_distances, take_distinct

_SAMPLE, _BUMPS, _SCOUTS = 128, 32, 16  # rows that stand for the front; the last for each dimension of it
_BEYOND, _BUMP_WIDTH = 2.0, 2.0  # in spacings
_RIM_WEIGHT, _SLOWNESS = 3.0, 0.3  # against the area's, which is 1
_THIN = 0.2  # a width, over the length
_STUCK = 0.1  # a row that answers a shift by less than this is held by the rim


def scouts(u: Array, counts: Mask) -> tuple[Indices, Array]:
    """The outermost rows, and for each a move in u that takes it beyond the rim."""
    rows, m = _sample(len(u)), u.shape[1]
    places, counts = places_of(u[rows]), counts[rows]
    kernel, spacing = _kernel(places, counts)
    inward = product(kernel, places) - places
    size = jnp.linalg.norm(inward, axis=1)
    picks = jnp.argsort(jnp.where(counts, -size, 1))[: min(_SCOUTS * (m - 1), len(rows) // 2)]
    outward = -_BEYOND * spacing * inward[picks] / jnp.where(size > 0, size, 1)[picks, None]
    return jnp.asarray(rows)[picks], product(outward, jnp.asarray(across(m).T, u.dtype))


def even_flow(u: Array, du: Array, answers: Array, counts: Mask, n: int) -> Array:
    """The velocity in place, (rows, m - 1), that the points should have. The rows from n on are scouts.

    `du` is their change at fixed anchors, and `answers`, (rows, m - 1, m - 1), how each place moves with each
    shift.
    """
    rows, k = _sample(n), u.shape[1] - 1
    places, velocity, eye = places_of(u), places_of(du), jnp.eye(k, dtype=u.dtype)
    kernel, spacing = _kernel(places[rows], counts[rows])
    centres = places[rows[:: -(-len(rows) // _BUMPS)]]
    bumps = jnp.exp(-0.5 * squared_distances(places, centres) / (_BUMP_WIDTH * spacing) ** 2)
    basis = jnp.column_stack([jnp.ones_like(u[:, 0]), places, bumps])

    # A linear fit around each row gives the front's tangents, and the rate at which a velocity stretches it.
    offsets = places[rows] - product(kernel, places[rows])[:, None]
    weighted = kernel[..., None] * offsets
    spread = product(jnp.swapaxes(weighted, 1, 2), offsets) + (0.5 * spacing) ** 2 * eye
    slopes = jnp.linalg.solve(spread, jnp.swapaxes(weighted, 1, 2))  # (i, k, j)
    tangents = jnp.asarray(across(k + 1).T, u.dtype) + product(slopes, u[rows].mean(axis=1))[..., None]
    duals = jnp.linalg.solve(product(tangents, jnp.swapaxes(tangents, 1, 2)), tangents)
    stretch = product(jnp.swapaxes(slopes, 1, 2), duals)  # (i, j, m)
    by_flow = product(basis[rows].T, (stretch[:, :, None] * tangents).sum(axis=3)).reshape(len(rows), -1)
    rising = take_distinct(du, rows) - product(take_distinct(velocity, rows)[:, None], tangents)[:, 0]
    by_itself = (stretch * rising).sum(axis=(1, 2))

    # In a direction in which a row cannot slide, the flow must be the row's own velocity.
    _, sizes, ways = jnp.linalg.svd(answers)
    normals = _RIM_WEIGHT / spacing * ways * (counts[:, None] & (sizes < _STUCK))[..., None]
    at_rim = (basis[:, None, :, None] * normals[:, :, None]).reshape(len(u) * k, -1)

    inside = counts[rows].astype(u.dtype)

    def uneven(rates: Array) -> Array:
        return (inside * (rates - product(inside, rates) / jnp.maximum(inside.sum(), 1)).T).T

    matrix = jnp.concatenate([uneven(by_flow), at_rim])
    right = jnp.concatenate([-uneven(by_itself), (normals * velocity[:, None]).sum(axis=2).ravel()])
    gram = product(matrix.T, matrix) + _SLOWNESS**2 * jnp.kron(product(basis[rows].T, basis[rows]), eye)
    gram += jnp.diag(1e-5 * jnp.diagonal(gram) + 1e-3)
    flow = jax.scipy.linalg.cho_solve(jax.scipy.linalg.cho_factor(gram), product(matrix.T, right))
    return product(basis, flow.reshape(-1, k))


def is_thin(u: Array, counts: Mask) -> Array:
    """Whether the front is only a few rows wide in some direction.

    Its area then does not tell their spread.
    """
    places = counts[:, None] * (places_of(u) - product(counts / jnp.maximum(counts.sum(), 1), places_of(u)))
    variances = jnp.linalg.eigvalsh(product(places.T, places))
    return variances[0] < _THIN**2 * variances[-1]


def _sample(n: int) -> np.ndarray:
    return np.arange(0, n, -(-n // _SAMPLE))


def _kernel(places: Array, counts: Mask) -> tuple[Array, Array]:
    """Weights of each row's neighbours, which sum to 1, and the usual distance between neighbours."""
    squared = jnp.where(counts, squared_distances(places, places), jnp.inf)
    nearest = jnp.sqrt(jnp.where(squared > 1e-8, squared, jnp.inf).min(axis=1))
    is_known = counts & (nearest < jnp.inf)
    spacing = jnp.where(
        is_known.any(), jnp.where(is_known, nearest, 0).sum() / jnp.maximum(is_known.sum(), 1), 1
    )
    kernel = jnp.exp(-0.5 * squared / (1.5 * spacing) ** 2)
    return kernel / jnp.maximum(kernel.sum(axis=1, keepdims=True), 1e-20), spacing
