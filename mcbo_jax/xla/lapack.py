"""Keeping a CPU's programs from waiting for each other.

A large batch of factorizations, or an FFT, is handed to XLA's pool of threads by a member of that pool, which
then waits. If as many programs do so at once as the pool has threads, all of them wait for ever.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from mcbo_jax.xla.arrays import map_rows
from mcbo_jax.xla.fingerprint import primitives
from mcbo_jax.xla.platform import on_cpu

T = TypeVar("T")
_MOST_WORK = 10_000  # matrices times their size cubed. So small a batch stays in the calling thread
_WAITING = {
    "cholesky",
    "eig",
    "eigh",
    "fft",
    "geqp3",
    "geqrf",
    "hessenberg",
    "householder_product",
    "lu",
    "qr",
}
_WAITING |= {"schur", "svd", "triangular_solve", "tridiagonal", "tridiagonal_solve"}


def in_this_thread(function: Callable[..., T], matrix: Array, *others: Array) -> T:
    """Apply linear algebra to one matrix, with no derivative. Under `vmap`, a CPU takes a few at a time."""
    few_at_a_time = custom_vmap(function)

    @few_at_a_time.def_vmap
    def mapped(n: int, are_batched: list[bool], *operands: Array) -> tuple[T, T]:
        rows = (
            a if is_batched else jnp.broadcast_to(a, (n, *a.shape))
            for a, is_batched in zip(operands, are_batched)
        )
        outputs = map_rows(jax.vmap(function), max(_MOST_WORK // len(matrix) ** 3, 1), *rows)
        return outputs, jax.tree.map(lambda _: True, outputs)

    return on_cpu(few_at_a_time, function, *lax.stop_gradient((matrix, *others)))


def may_wait_for_threads(jaxpr: object) -> bool:
    return not _WAITING.isdisjoint(primitives(jaxpr))
