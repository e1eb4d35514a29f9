"""Finite volumes for df/dt = -lam div((c - x) f) + (sigma^2 / 2) sum_l d^2/dx_l^2 (D_l f).

Along one axis, the flux between cells j and j + 1 is up_j f_j - down_{j+1} f_{j+1}, and zero at the walls.
The rates are central differences, which get the first two moments right, with just enough diffusion
added near c to keep them non-negative. An implicit Euler step then conserves mass, keeps the density
non-negative and is stable at any length; an explicit one would need a step of order h^2 / sigma^2.
"""

import jax.numpy as jnp
from jax import Array, lax


def rates(drift: Array, diffusion: Array, h: Array) -> tuple[Array, Array]:
    """How fast mass leaves each cell, up and down the first axis."""
    total = jnp.maximum(diffusion / h**2, jnp.abs(drift) / h)
    up, down = (jnp.maximum(total + sign * drift / h, 0) / 2 for sign in (1, -1))
    return up.at[-1].set(0), down.at[0].set(0)


def implicit_step(f: Array, up: Array, down: Array) -> Array:
    """Solve the tridiagonal system along the first axis, for rates that are multiplied by the time step.

    Its columns sum to 1, which lets the elimination do without a subtraction. So rounding cannot make
    a density negative either.
    """

    def eliminate(
        carry: tuple[Array, Array], row: tuple[Array, ...]
    ) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        (stays, inflow), (mass, up, down) = carry, row
        column_sum = 1 + down * stays
        pivot = column_sum + up
        partial = (mass + inflow) / pivot
        return (column_sum / pivot, up * partial), (partial, 1 / pivot)

    def substitute(inflow: Array, row: tuple[Array, ...]) -> tuple[Array, Array]:
        partial, inverse_pivot, down = row
        mass = partial + inflow * inverse_pivot
        return down * mass, mass

    partial, inverse_pivot = lax.scan(
        eliminate, (jnp.zeros_like(up[0]), jnp.zeros_like(f[0])), (f, up, down)
    )[1]
    return lax.scan(substitute, jnp.zeros_like(f[0]), (partial, inverse_pivot, down), reverse=True)[1]


def step(
    f: Array, pulls: list[Array], h: Array, lam: Array, sigma: Array, dt: Array, isotropic: bool
) -> Array:
    """One step for cell masses with an axis for each variable, given each component of c - x."""
    for axis, pull in enumerate(pulls):
        squared = jnp.asarray(sum(other**2 for other in pulls)) if isotropic else pull**2
        drift, diffusion = jnp.broadcast_arrays(lam * pull, sigma**2 * squared)
        up, down = rates(jnp.swapaxes(drift, 0, axis), jnp.swapaxes(diffusion, 0, axis), h[axis])
        f = jnp.swapaxes(implicit_step(jnp.swapaxes(f, 0, axis), dt * up, dt * down), 0, axis)
    return f
