"""The published method."""

import dataclasses
import math
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from mcbo_jax.core.consensus import consensus
from mcbo_jax.core.epsilon import next_slack, relaxed
from mcbo_jax.core.scalarization import scalarize
from mcbo_jax.core.types import Box, Context, Number, Points, is_traced
from mcbo_jax.core.weights import even_weights
from mcbo_jax.methods.base import Front, Method, Schedule, check_schedule, value_at
from mcbo_jax.methods.mcbo.acceptance import feasibility_first, heaviside, metropolis
from mcbo_jax.methods.mcbo.noise import NOISES, length
from mcbo_jax.methods.mcbo.options import Annealed, Repulsion, Smoothed
from mcbo_jax.methods.mcbo.repulsion import force, repel
from mcbo_jax.model import checks

_NOISE, _BATCH, _ANNEALING = 1, 2, 3  # streams of random numbers


class Swarm(NamedTuple):
    agents: Points
    weights: Array
    lowest: Array  # the least value seen of each objective, or 0
    slack: Array | None
    blend: Array | None  # under `Smoothed`, the points that await their evaluation


@dataclasses.dataclass(frozen=True)
class MCBO(Method):
    """M-CBO as published (Borghi, Herty and Pareschi). Objectives must be positive.

        G(x, w) = (sum_k w_k |g_k(x)|^p)^(1/p),  or max_k w_k |g_k(x)| at p = inf
        c_i = sum_j softmax_j(-alpha G(X_j, w_i)) X_j
        Y_i = clip(X_i + lam dt (c_i - X_i) + sigma sqrt(dt) (c_i - X_i) * B_i)

    Args:
        alpha, lam, sigma: as above; numbers, or optax schedules of the step. `alpha` may be inf.
        dt, p: the time step, and the norm in [1, inf].
        noise: "anisotropic" as above, or "isotropic", with the norm of c_i - X_i.
        acceptance: "always"; "greedy", only if G falls; a `Smoothed`; or an `Annealed`.
            "smoothed" and "annealed" name their defaults.
        batch_size: M agents, drawn anew each step, form the consensus.
        repulsion: a `Repulsion`, or the name of its potential.
        batch_moves: "all" agents, at cost O(MN); or only the "batch", at cost O(M^2) and M evaluations.
        penalty: do not clip. Outside the box, g becomes |g| + penalty * distance, also in the result.
    """

    alpha: Schedule = 1e5
    lam: Schedule = 1.0
    sigma: Schedule = 4.0
    dt: Number = 0.01
    p: Number = math.inf
    noise: str = "anisotropic"
    acceptance: str | Smoothed | Annealed = "always"
    batch_size: int | None = None
    repulsion: Any = None
    batch_moves: str = "all"
    penalty: Number = None

    _sizes = ("batch_size",)

    def __post_init__(self) -> None:
        check_schedule("alpha", self.alpha, finite=False)
        check_schedule("lam", self.lam)
        check_schedule("sigma", self.sigma)
        checks.number("dt", self.dt, strict=True)
        checks.number("p", self.p, 1, finite=False)
        checks.choice("noise", self.noise, NOISES)
        checks.choice("batch_moves", self.batch_moves, ("all", "batch"))
        if not isinstance(self.acceptance, Smoothed | Annealed):
            rules = {"always": "always", "greedy": "greedy", "smoothed": Smoothed(), "annealed": Annealed()}
            checks.choice("acceptance", self.acceptance, rules)
            object.__setattr__(self, "acceptance", rules[self.acceptance])
        if not isinstance(self.repulsion, Repulsion | None):
            object.__setattr__(self, "repulsion", Repulsion(self.repulsion))
        if self.batch_size is not None:
            object.__setattr__(self, "batch_size", checks.whole("batch_size", self.batch_size, 1))
        elif self.batch_moves == "batch":
            raise ValueError('batch_moves="batch" needs a batch. Pass batch_size as well.')
        if self.penalty is not None:
            checks.number("penalty", self.penalty, strict=True)

    def _ask(self, memory: Swarm, context: Context) -> Array:
        """One Euler-Maruyama step toward each agent's consensus point."""
        box, source, dtype = context.box, context.source, memory.weights.dtype
        batch, movers, move = self._turn(memory, context)
        alpha, lam, sigma = (value_at(v, source.step, dtype) for v in (self.alpha, self.lam, self.sigma))
        voters, x = memory.agents.take(batch), memory.agents.x[movers]
        f = _standing(voters, memory.slack)
        c = context.by_rows(lambda w: consensus(voters.x, f, w, alpha, self.p), memory.weights[movers])
        pull = jnp.where(jnp.isfinite(voters.violation).any(), c - x, 0)
        draws = source._replace(step=move).normal(_NOISE, x.shape, dtype)
        y = x + lam * self.dt * pull + sigma * jnp.sqrt(self.dt) * NOISES[self.noise](pull, draws)
        y = self._confined(y, box)
        return y if memory.blend is None else jnp.where(source.step % 2 == 0, y, memory.blend)

    def _tell(self, memory: Swarm, new: Points, context: Context) -> Swarm:
        batch, movers, _ = self._turn(memory, context)
        lowest = jnp.minimum(memory.lowest, new.f.min(axis=0))
        old, weights, new = memory.agents.take(movers), memory.weights[movers], self._penalized(new, context)
        violations = relaxed(old.violation, memory.slack), relaxed(new.violation, memory.slack)
        gain = scalarize(old.f, weights, self.p) - scalarize(new.f, weights, self.p)
        share = feasibility_first(self._verdict(gain, context), *violations)
        accepted, blend = share, None
        if isinstance(self.acceptance, Smoothed):
            blend = self._confined(old.x + share[:, None] * (new.x - old.x), context.box)
            accepted = (context.source.step % 2 == 1) & (violations[1] <= violations[0])
        moved = old.replace(accepted, new)
        if self.repulsion is not None:
            others, law = memory.agents.take(batch), self.repulsion
            counts = jnp.isfinite(others.violation)
            push = context.by_rows(lambda f: force(f, others.f, counts, law.potential, law.decay), old.f)
            weights = repel(weights, jnp.isfinite(old.violation)[:, None] * law.tau * self.dt * push)
        slack = next_slack(memory.slack, moved.violation)
        if self.batch_moves == "batch":
            moved, weights = memory.agents.put(movers, moved), memory.weights.at[movers].set(weights)
        return Swarm(moved, weights, lowest, slack, blend)

    def _start(self, sample: Points, weights: Array | None, slack: Array | None) -> Swarm:
        if weights is None:
            weights = jnp.asarray(even_weights(*sample.f.shape), sample.f.dtype)
        blend = sample.x[: self._proposals(len(weights))] if isinstance(self.acceptance, Smoothed) else None
        return Swarm(sample, weights, jnp.minimum(sample.f.min(axis=0), 0), slack, blend)

    def _front(self, memory: Swarm) -> Front:
        rounding = 1e-5 * jnp.abs(memory.agents.f).max(axis=0)  # such as cos(pi / 2) in float32
        return Front(memory.agents, memory.weights, (memory.lowest < -rounding).any())

    def _turn(self, memory: Swarm, context: Context) -> tuple[Any, Any, Array]:
        """The rows that form the consensus, the rows that move, and the number of the move."""
        move = context.source.step // (1 if memory.blend is None else 2)
        if self.batch_size is None:
            return slice(None), slice(None), move
        batch = context.source._replace(step=move).subset(_BATCH, len(memory.weights), self.batch_size)
        return batch, batch if self.batch_moves == "batch" else slice(None), move

    def _verdict(self, gain: Array, context: Context) -> Array:
        rule, source = self.acceptance, context.source
        if isinstance(rule, Smoothed):
            return heaviside(gain, value_at(rule.width, source.step, gain.dtype))
        if isinstance(rule, Annealed):
            cooled = 1 if callable(rule.temperature) else rule.cooling ** source.step.astype(gain.dtype)
            temperature = value_at(rule.temperature, source.step, gain.dtype) * cooled
            return metropolis(gain, temperature, source.uniform(_ANNEALING, gain.shape, gain.dtype))
        return gain > 0 if rule == "greedy" else jnp.ones(gain.shape, bool)

    def _confined(self, y: Array, box: Box) -> Array:
        if self.penalty is not None:
            return jnp.where(box.lower == box.upper, box.lower, y)
        return jnp.clip(y, box.lower, box.upper)

    def _penalized(self, new: Points, context: Context) -> Points:
        if self.penalty is None:
            return new
        outside = length(new.x - jnp.clip(new.x, context.box.lower, context.box.upper))
        return new._replace(f=jnp.where(outside > 0, jnp.abs(new.f) + self.penalty * outside, new.f))

    def _prepared(self, n_agents: int, dtype: Any) -> Self:
        if self.batch_size is not None and self.batch_size > n_agents:
            raise ValueError(
                f"batch_size = {self.batch_size} is above n_agents = {n_agents}. "
                "Pass a smaller batch, or more agents."
            )
        method = super()._prepared(n_agents, dtype)
        return method._with(p=None) if not is_traced(method.p) and method.p == math.inf else method

    def _rows(self, n_agents: int) -> tuple[int, int]:
        return 2 * n_agents, 8 * n_agents

    def _cpu_width(self, n_agents: int, n_variables: int) -> int:
        entries = n_agents * ((self.batch_size or n_agents) + 4 * n_variables)
        return min(max(2**18 // entries, 1), 32)

    def _proposals(self, n_agents: int) -> int:
        return self.batch_size or n_agents if self.batch_moves == "batch" else n_agents


def _standing(voters: Points, slack: Array | None) -> Array:
    """Values for the consensus: feasible agents alone count, or else the least violating."""
    violation = relaxed(voters.violation, slack)[:, None]
    if slack is None:
        return jnp.where(violation == 0, voters.f, jnp.nan)
    least = violation.min()
    return jnp.where((violation == least) & jnp.isfinite(least), voters.f, jnp.nan)
