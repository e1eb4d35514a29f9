"""Gaussian-process regression for one output, with a Matern-5/2 kernel and a length for each variable.

A quadratic trend in each variable is added to the kernel. Few points can tell that much, and it keeps the
model from hoping for a gain in every corner of the box.

The data have a fixed number of rows, with a mask for those in use. The output is warped by
asinh((y - pivot) / scale), which is linear for a large scale and logarithmic for a small one. The lengths,
the nugget and that scale maximize the posterior density, with the mean and the variance at their best values.
The prior on the lengths is log-normal, and grows as the root of d (Hvarfner, Hellsten and Nardi, 2024).
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mcbo_jax.problem.shapes import Mask
from mcbo_jax.xla.arrays import product

_WARPS = (1e3, 10.0, 3.0, 1.0, 0.3, 0.1, 0.01, 1e-4)  # the scales to choose from, in typical distances
_WARP_COST = 5.0  # in log-likelihood, for each factor e by which the scale is smaller
_OUTLIER = 1e4  # a value that many typical distances from the pivot is a penalty, and is cut back
_LINEAR_WARP = 10  # from this scale on the warp is almost linear, and costs nothing

# The values below are tuned. The first and the prior length are per root of d, and nuggets are logarithms.
_FIRST_LENGTH, _FIRST_NUGGET = 0.4, -8
_PRIOR_LENGTH, _PRIOR_NUGGET, _PRIOR_NOISY_NUGGET = 0.3, -12, -3  # the modes of the prior
_LENGTH_VARIANCE, _NUGGET_VARIANCE = 2, 9  # of the prior, in their logarithms
_LOG_LIMIT, _MOST_NUGGET = 4.0, 1.0  # the former bounds the logarithm of a length, both ways
_FIRST_STRIDE, _LEAST_STRIDE, _MOST_STRIDE = 0.3, 0.03, 0.7
_GROWTH, _SHRINKAGE = 1.3, 0.5  # of a stride, if its gradient keeps its sign and if not


class Hyperparameters(NamedTuple):
    logs: Array  # of the length of each variable, and then of the nugget
    strides: Array  # the signed size of the last change of each, for Rprop
    warp: Array


class Posterior(NamedTuple):
    """A fitted Gaussian process, whose predictions are in the warped units of its output."""

    z: Array  # the data's features, over the lengths
    lengths: Array
    terms: Array  # of the trend, at the data
    whitener: Array  # the inverse of the kernel's Cholesky factor, with zeros for the rows not in use
    whitened: Array
    mean: Array
    deviation: Array
    pivot: Array
    scale: Array

    def predict(self, features: Array) -> tuple[Array, Array]:
        """The mean and the standard deviation at each row."""
        terms = trend(features)
        kernel = _matern(features / self.lengths, self.z)[0] + product(terms, self.terms.T)
        v = product(kernel, self.whitener.T)
        variance = jnp.maximum(1 + (terms**2).sum(axis=1) - (v**2).sum(axis=1), 1e-12)
        return self.mean + product(v, self.whitened), self.deviation * jnp.sqrt(variance)

    def unwarped(self, w: Array) -> Array:
        """Undo the warp.

        Below the pivot it is taken as linear, so that no draw predicts a huge new record.
        """
        growth = jnp.exp(jnp.clip(w, 0, 30))
        return self.pivot + self.scale * jnp.where(w < 0, w, (growth - 1 / growth) / 2)


def first_hyperparameters(d: int, dtype: np.dtype) -> Hyperparameters:
    logs = jnp.asarray([np.log(_FIRST_LENGTH * d**0.5)] * d + [_FIRST_NUGGET], dtype)
    return Hyperparameters(logs, jnp.full(d + 1, _FIRST_STRIDE, dtype), jnp.asarray(_WARPS[1], dtype))


def fitted(
    old: Hyperparameters, features: Array, owners: np.ndarray, y: Array, pivot: Array, noisy: bool, steps: int
) -> Hyperparameters:
    """The hyperparameters after some steps of Rprop.

    `owners` gives each feature's variable. A row whose y is infinite is not in use.
    """
    used, d, eye = jnp.isfinite(y), len(old.logs) - 1, jnp.eye(len(y), dtype=y.dtype)
    n, y = jnp.maximum(used.sum(dtype=y.dtype), 2), _centred(y, pivot)[0]
    warps = jnp.asarray(_WARPS, y.dtype)
    targets = jnp.arcsinh(y[:, None] / warps)
    # A value at the pivot counts as one at the next distance, or else it would reward any small scale.
    squares = jnp.maximum(y**2, jnp.where(y != 0, y**2, 1).min())
    log_slopes = -0.5 * (used[:, None] * jnp.log(warps**2 + squares[:, None])).sum(axis=0)
    log_slopes += _WARP_COST * jnp.log(jnp.minimum(warps, _LINEAR_WARP))
    least = np.log(1e-7 if y.dtype == np.float64 else 1e-4)  # the nugget that keeps Cholesky sound
    low, high = np.array([[-_LOG_LIMIT] * d + [least], [_LOG_LIMIT] * d + [_MOST_NUGGET]], y.dtype)
    nugget = _PRIOR_NOISY_NUGGET if noisy else _PRIOR_NUGGET
    mode = np.array([np.log(_PRIOR_LENGTH * d**0.5)] * d + [nugget], y.dtype)
    prior_variance = np.array([_LENGTH_VARIANCE] * d + [_NUGGET_VARIANCE], y.dtype)
    trends = product(trend(features), trend(features).T)

    def step(_: int, at: Hyperparameters) -> Hyperparameters:
        z = features / jnp.exp(at.logs[owners])
        kernel, slope = _matern(z, z)
        whitener = _whitener(kernel + trends, used, jnp.exp(at.logs[d]))
        residuals = _whitened(whitener, targets, used)[0]
        variances = (residuals**2).sum(axis=0) / n + 1e-30
        best = (log_slopes - n / 2 * jnp.log(variances)).argmax()
        alpha = product(residuals[:, best], whitener)
        w = alpha[:, None] * alpha / variances[best] - product(whitener.T, whitener)
        pull = w * slope
        by_feature = (pull.sum(axis=1)[:, None] * z**2 - z * product(pull, z)).sum(axis=0)
        by_nugget = (w * eye).sum() * jnp.exp(at.logs[d]) / 2
        gradient = jnp.append(
            jnp.where(owners == np.arange(d)[:, None], by_feature, 0).sum(axis=1), by_nugget
        )
        gradient = jnp.nan_to_num(gradient) - (at.logs - mode) / prior_variance
        size = jnp.abs(at.strides) * jnp.where(gradient * at.strides > 0, _GROWTH, _SHRINKAGE)
        size = jnp.clip(size, _LEAST_STRIDE, _MOST_STRIDE)
        strides = jnp.where(gradient > 0, size, -size)
        return Hyperparameters(jnp.clip(at.logs + strides, low, high), strides, warps[best])

    return lax.fori_loop(0, steps, step, old)


def posterior(
    at: Hyperparameters, features: Array, owners: np.ndarray, y: Array, pivot: Array, pending: Mask
) -> Posterior:
    """Condition the process on the data.

    The pending rows come last. They are assumed to hold the predicted mean, so they only lower the variance.
    """
    used, lengths = jnp.isfinite(y), jnp.exp(at.logs[owners])
    (y, unit), z = _centred(y, pivot), features / lengths
    terms = trend(features)
    whitener = _whitener(_matern(z, z)[0] + product(terms, terms.T), used | pending, jnp.exp(at.logs[-1]))
    whitened, mean = _whitened(whitener, jnp.arcsinh(y / at.warp)[:, None], used)
    deviation = jnp.sqrt((whitened**2).sum() / jnp.maximum(used.sum(dtype=y.dtype) - 1, 1)) + 1e-9 / at.warp
    return Posterior(z, lengths, terms, whitener, whitened[:, 0], mean[0], deviation, pivot, unit * at.warp)


def trend(features: Array) -> Array:
    """The terms of the trend, whose coefficients have a prior variance of 1. Features lie within 1 of 0."""
    size = min(1, 4 / features.shape[1] ** 0.5)  # with many variables, each has less of the variance
    return size * jnp.concatenate([features / 2, 2 * features**2], axis=1)


def _centred(y: Array, pivot: Array) -> tuple[Array, Array]:
    """The distances from the pivot, in units of a typical one, and that unit."""
    y = jnp.where(jnp.isfinite(y), y - pivot, 0)
    sizes = jnp.where(y != 0, jnp.abs(y), jnp.inf)
    unit = jnp.sort(sizes)[(y != 0).sum() // 4]
    unit = jnp.where(jnp.isfinite(unit), unit, 1)
    limit = jnp.where(sizes <= _OUTLIER * unit, sizes, 0).max()
    return jnp.clip(y, -2 * limit, 2 * limit) / unit, unit


def _matern(a: Array, b: Array) -> tuple[Array, Array]:
    """The kernel, and minus twice its derivative by the squared distance."""
    squared = (a**2).sum(axis=1)[:, None] + (b**2).sum(axis=1) - 2 * product(a, b.T)
    r = jnp.sqrt(5 * jnp.maximum(squared, 0))
    decay = jnp.exp(-r)
    return (1 + r + r**2 / 3) * decay, 5 / 3 * (1 + r) * decay


def _whitener(kernel: Array, used: Mask, nugget: Array) -> Array:
    eye = jnp.eye(len(kernel), dtype=kernel.dtype)
    matrix = jnp.where(used[:, None] & used, kernel + nugget * eye, eye)
    lower = lax.linalg.cholesky(matrix, symmetrize_input=False)
    return lax.linalg.triangular_solve(lower, eye * used, left_side=True, lower=True)


def _whitened(whitener: Array, targets: Array, used: Mask) -> tuple[Array, Array]:
    """Each column less its generalized least-squares mean, made independent; and those means."""
    ones = product(whitener, used.astype(targets.dtype)) * used
    columns = product(whitener, targets) * used[:, None]
    mean = product(ones, columns) / (product(ones, ones) + 1e-30)
    return columns - ones[:, None] * mean, mean
