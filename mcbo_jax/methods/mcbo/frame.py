"""The origin and the units in which `MCBO` sees the objectives.

The paper takes them to be positive and of ordinary, like sizes. Where the first sample bears that out, the
frame changes nothing. Otherwise they are measured from the least values seen, and in proportion to the
agents' spread. The first sample alone cannot give those proportions, since it may lie far from the front.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from mcbo_jax.methods.normalization import lowest, typical
from mcbo_jax.methods.points import Points
from mcbo_jax.problem.feasibility import admitted, has_failed
from mcbo_jax.problem.shapes import Objectives, PerObjective, Scalar, Weights
from mcbo_jax.xla.arrays import greatest
from mcbo_jax.xla.platform import materialize, when

ROUNDING = 1e-5  # of the values' size. So small a negative value is a 0, such as cos(pi / 2) in float32
_UNLIKE = 10  # the ratio of two spreads, from which even weights would crowd one end of the front
_FAR = 20  # in spreads: least values so far above 0 would leave most weights to the ends
_SMALL = 0.03  # the spread below which the default alpha would blur the front
_FEWEST = 10  # agents. Fewer tell too little about the spreads
_END_POWER = 8  # so that about a ninth of the agents count for a spread
_PERIOD, _PACE = 10, 0.4  # once in so many steps, the spreads go this share of the way
_OUTLIER = 5  # in spreads, the most that an agent counts


class Frame(NamedTuple):
    origin: PerObjective  # the least feasible values seen. Without spreads, it is at most 0
    spreads: PerObjective  # how far the front reaches from it, or all 0 if the objectives keep their units
    balance: PerObjective  # a factor on each. Their product is 1, so that alpha and its like keep their size
    sharpness: Scalar  # a factor on the default alpha

    def values(self, f: Objectives) -> Objectives:
        return materialize((f - self.origin) * self.balance)

    def in_own_units(self, weights: Weights, p: Array | None) -> Weights:
        """The weights that pose the same sub-problems without the balance."""
        logs = jnp.log(self.balance) * (1 if p is None else jnp.where(jnp.isinf(p), 1, p))
        logs = jnp.where(weights > 0, logs, -jnp.inf)
        scaled = weights * jnp.exp(logs - logs.max(axis=1, keepdims=True))
        return jnp.where(self.spreads.any(), scaled / scaled.sum(axis=1, keepdims=True), weights)

    def after(self, new: Points, agents: Points, weights: Weights, step: Array) -> "Frame":
        """The frame, once these points have been evaluated and the agents have moved."""
        least = _least(jnp.where((new.violation == 0)[:, None], new.f, jnp.inf))
        frame = self._replace(origin=jnp.minimum(self.origin, least))
        return when(step % _PERIOD == _PERIOD - 1, lambda frame: frame._followed(agents, weights), frame)

    def _followed(self, agents: Points, weights: Weights) -> "Frame":
        """An objective's spread comes from the agents that care least for it.

        The others would come closer the smaller it is, and so shrink it further.
        """
        gaps = jnp.clip(agents.f - self.origin, 0, _OUTLIER * self.spreads)
        gaps = jnp.where(has_failed(agents.violation)[:, None], self.spreads, gaps)
        shares = jnp.maximum(1 - weights, 0.1) ** _END_POWER
        spreads = self.spreads + _PACE * ((shares * gaps).sum(axis=0) / shares.sum(axis=0) - self.spreads)
        spreads = jnp.where((spreads > 1e8 * jnp.finfo(spreads.dtype).tiny).all(), spreads, self.spreads)
        return self._replace(spreads=spreads, balance=_balance_for(spreads))

    def renewed(self, agents: Points) -> "Frame":
        """The frame of the same kind, for agents whose values have changed."""
        least = lowest(agents.f, admitted(agents.violation), self.origin)
        return self._replace(origin=jnp.where(self.spreads > 0, least, jnp.minimum(least, 0)))


def first_frame(sample: Points, may_balance: bool) -> Frame:
    f, counts = sample.f, ~has_failed(sample.violation)
    least = lowest(f, counts, jnp.zeros_like(f[0]))
    spreads = typical(f, counts, least, 0.5)
    is_known = (spreads > 0).all() & (counts.sum() >= _FEWEST)
    spreads = jnp.where(is_known, spreads, 1)
    # An objective that only rises steeply away from the front is ordinary at the others' best points.
    at_ends = (f[jnp.where(counts[:, None], f, jnp.inf).argmin(axis=0)] - least).max(axis=0)
    at_ends = jnp.where((at_ends > 0).all(), at_ends, spreads)
    is_large = jnp.minimum(spreads / spreads.min(), at_ends / at_ends.min()) > _UNLIKE
    is_unusual = (least < -ROUNDING * spreads) | (least > _FAR * spreads) | is_large
    balances = may_balance & is_known & is_unusual.any() & (len(least) > 1)
    size, origin = jnp.exp(jnp.log(spreads).mean()), lowest(f, admitted(sample.violation), least)
    origin, spreads = jnp.where(balances, origin, jnp.minimum(origin, 0)), jnp.where(balances, spreads, 0)
    return Frame(origin, spreads, _balance_for(spreads), jnp.where(size < _SMALL, 1 / size, 1))


@jax.custom_jvp
def _least(f: Objectives) -> PerObjective:
    """The minimum of each column, in a form that a CPU takes faster."""
    return -greatest(-f, axis=0)


_least.defjvp(lambda primals, tangents: jax.jvp(lambda f: f.min(axis=0), primals, tangents))


def _balance_for(spreads: PerObjective) -> PerObjective:
    logs = jnp.log(jnp.where(spreads > 0, spreads, 1))
    return jnp.exp(logs.mean() - logs)
