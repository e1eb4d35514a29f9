"""G and the consensus, for the p-norm or for a user's own scalarization."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from mcbo_jax.methods.context import Context
from mcbo_jax.methods.mcbo.consensus import consensus, finite_alpha
from mcbo_jax.methods.mcbo.gibbs import gibbs_mean, huge, make_sample, table_sums
from mcbo_jax.methods.mcbo.scalarization import scalarize
from mcbo_jax.problem.shapes import Objectives, Positions, Weights
from mcbo_jax.xla.arrays import map_rows
from mcbo_jax.xla.platform import on_cpu

Scalarization = Callable[[Array, Array], Array]


class Norm(NamedTuple):
    p: Array | None

    def values(self, f: Objectives, weights: Weights) -> Array:
        return scalarize(f, weights, self.p)

    def consensus(
        self, context: Context, x: Positions, f: Objectives, weights: Weights, alpha: Array
    ) -> Positions:
        return consensus(x, f, weights, alpha, self.p, context.invariants, context.by_rows)


class Custom(NamedTuple):
    """A user's own scalarization.

    It need not be monotone or positive, so nothing is pruned. NaN ranks last.
    """

    g: Scalarization

    def values(self, f: Objectives, weights: Weights) -> Array:
        return _bounded(jax.vmap(self.g)(f, weights))

    def consensus(
        self, context: Context, x: Positions, f: Objectives, weights: Weights, alpha: Array
    ) -> Positions:
        masses = make_sample(x, f).masses
        counts = masses[:, -1:] > 0

        @jax.checkpoint
        def block(weights: Weights) -> Positions:
            table = jax.vmap(jax.vmap(self.g, (None, 0)), (0, None))(jnp.where(counts, f, 1), weights)
            # Without the barrier, the compiler may compute G twice, and `G - min G` then misses 0.
            values = lax.optimization_barrier(jnp.where(counts, _bounded(table), huge(table)))
            best = lax.stop_gradient(values).min(axis=0)
            return gibbs_mean(table_sums(masses, values, best, finite_alpha(alpha, x)))

        def in_blocks(entries: int) -> Callable[[Weights], Positions]:
            return functools.partial(map_rows, block, max(16, entries // f.size))

        return context.by_rows(functools.partial(on_cpu, in_blocks(2**20), in_blocks(2**27)), weights)


def _bounded(values: Array) -> Array:
    return jnp.where(values < huge(values), jnp.maximum(values, -huge(values)), huge(values))
