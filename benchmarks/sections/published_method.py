"""A whole script of the published method, against the plain JAX version of `peers/plain.py`."""

import functools

from benchmarks.harness.measure import in_new_process, side_by_side
from benchmarks.harness.section import section


@section(timed=True, uses=())
def plain_start():
    """Seconds for a new process that solves Problem 1 once."""
    ours = """
import mcbo_jax as mcbo
print(mcbo.minimize(mcbo.problems.get("p1"), method=mcbo.MCBO()).fun[0, 0])
"""
    plain = """
import jax, numpy as np
from benchmarks.peers.plain import line_weights, make_run, p1
run = jax.jit(make_run(p1, np.zeros(2, "f4"), np.ones(2, "f4"), line_weights(100)))
print(run(jax.random.key(0))[1][0, 0])
"""
    times = side_by_side([functools.partial(in_new_process, code) for code in (ours, plain)], 7)
    return dict(zip(("ours", "plain"), times))
