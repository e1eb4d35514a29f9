"""`smooth=True` against optax's Adam on 100 weighted sums under `vmap`: IGD at equal warm wall time."""

import functools

import jax
import jax.numpy as jnp
import moocore
import numpy as np
import optax
from measure import main, seconds, side_by_side, target

import mcbo_jax as mcbo

STEPS, RATES = 200, (0.003, 0.03, 0.3)
_S = np.linspace(0, 1, 1000)


def adam(fun, d, reach):
    """With a cosine decay over the steps that it is given, and clipped to the box."""
    weights = np.linspace([0, 1], [1, 0], 100, dtype=np.float32)

    @jax.jit
    def run(rate, n_steps):
        optimizer = optax.adam(lambda step: rate * (1 + jnp.cos(np.pi * step / n_steps)) / 2)

        def step(_, carry):
            x, state = carry
            updates, state = optimizer.update(jax.vmap(jax.grad(lambda x, w: w @ fun(x)))(x, weights), state)
            return jnp.clip(x + updates, -reach, reach), state

        x = jax.random.uniform(jax.random.key(0), (100, d), minval=-reach, maxval=reach)
        return jax.vmap(fun)(jax.lax.fori_loop(0, n_steps, step, (x, optimizer.init(x)))[0])

    return run


def compare(make, front, goal):
    for d in (100, 1000, 10_000):
        fun = make(d, np.random.default_rng(d))
        ours, theirs = functools.partial(mcbo.minimize, fun, [-5] * d, 5, smooth=True), adam(fun, d, 5.0)
        ours(n_steps=1), theirs(0.1, 1)
        found = []
        time = min(seconds(lambda: found.append(ours(n_steps=STEPS))) for _ in range(1 + (d < 10_000)))  # noqa: B023
        n_steps = int(100 * time / side_by_side([functools.partial(theirs, 0.1, 100)], 2, warm=False)[0])
        best = min(moocore.igd(np.asarray(theirs(rate, n_steps), float), ref=front) for rate in RATES)
        score = moocore.igd(np.asarray(found[0].fun, float), ref=front)
        target(
            f"d = {d}, IGD over Adam's",
            score / best,
            most=goal,
            note=f"{score:.3g} against {best:.3g}, in {time:.2f} s or {n_steps} of its steps",
        )


def _stretch(d, rng):
    """A linear map of condition number 10 that mixes the variables, in time of order d."""
    mirror, axes = rng.normal(size=d).astype(np.float32), np.geomspace(1, 10, d, dtype=np.float32)
    return lambda x: axes * (x - 2 * mirror * (mirror @ x) / (mirror @ mirror))


def convex():
    """Squared distances from two points, in a stretched norm. Within 5% counts as level."""

    def make(d, rng):
        stretch, (a, b) = _stretch(d, rng), rng.uniform(-2, 2, (2, d)).astype(np.float32)
        return lambda x: (
            3
            * jnp.stack([(stretch(x - a) ** 2).sum(), (stretch(x - b) ** 2).sum()])
            / (stretch(a - b) ** 2).sum()
        )

    compare(make, 3 * np.stack([_S**2, (1 - _S) ** 2], axis=1), 1.05)


def _behind(lag):
    """A quarter circle, along which the first variable leads, times one plus the lag of the others."""

    def make(d, rng):
        stretch, centre = _stretch(d - 1, rng), rng.uniform(-2, 2, d - 1).astype(np.float32)

        def fun(x):
            angle = np.pi * (x[0] + 5) / 20
            return (1 + lag(x[1:] - centre, stretch)) * jnp.stack(
                [jnp.sin(angle), jnp.cos(angle)]
            ) + 0.1 * lag(x[1:] - centre, stretch)

        return fun

    return make


def concave():
    """A concave front behind a stretched bowl."""
    compare(
        _behind(lambda z, stretch: (stretch(z) ** 2).mean() / 20),
        np.stack([np.sin(np.pi * _S / 2), np.cos(np.pi * _S / 2)], axis=1),
        1,
    )


def rugged():
    """A convex front behind a bowl with ripples in eight of the variables."""

    def make(d, rng):
        centre = rng.uniform(-2, 2, d - 1).astype(np.float32)

        def fun(x):
            t, z = (x[0] + 5) / 10, x[1:] - centre
            return (
                jnp.stack([t**2, (1 - t) ** 2])
                + (z**2).mean()
                + (0.1 * z[:8] ** 2 + jnp.sin(np.pi * z[:8]) ** 2).sum()
            )

        return fun

    compare(make, np.stack([_S**2, (1 - _S) ** 2], axis=1), 1)


if __name__ == "__main__":
    main(__doc__, convex, concave, rugged)
