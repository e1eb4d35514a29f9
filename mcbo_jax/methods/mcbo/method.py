"""The published method, with batches, acceptance, penalties and constraints around its step."""

import dataclasses
import functools
import math
from collections.abc import Callable, Collection
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np

from mcbo_jax.methods.base import Footprint, Front, Method, overrides
from mcbo_jax.methods.context import Context, Facts
from mcbo_jax.methods.mcbo.acceptance import RULES, Acceptance, feasibility_first, verdict
from mcbo_jax.methods.mcbo.consensus import table_floats
from mcbo_jax.methods.mcbo.frame import Frame, first_frame
from mcbo_jax.methods.mcbo.options import Annealed, Repulsion, Smoothed, with_traced_parts
from mcbo_jax.methods.mcbo.pruning import weight_order
from mcbo_jax.methods.mcbo.repulsion import force, repel
from mcbo_jax.methods.mcbo.step import NOISES, Dynamics, propose
from mcbo_jax.methods.mcbo.subproblems import Custom, Norm, Scalarization
from mcbo_jax.methods.points import Points
from mcbo_jax.methods.settings import Schedule, check_schedule, unchecked_replace, value_at
from mcbo_jax.problem import checks
from mcbo_jax.problem.box import Box
from mcbo_jax.problem.feasibility import (
    admitted,
    first_epsilon_level,
    has_failed,
    next_epsilon_level,
    relaxed,
)
from mcbo_jax.problem.shapes import Indices, Number, Objectives, Positions, Scalar, Weights
from mcbo_jax.xla.arrays import length
from mcbo_jax.xla.compiler import Effort
from mcbo_jax.xla.platform import materialize
from mcbo_jax.xla.random import Source
from mcbo_jax.xla.streams import MCBOStream
from mcbo_jax.xla.tracing import is_traced


class _Default(float):
    """A number that the user did not give."""


class MCBOState(NamedTuple):
    agents: Points
    weights: Weights
    frame: Frame
    epsilon_level: Scalar | None
    blend: Positions | None  # under `Smoothed`, the points that await their evaluation


@dataclasses.dataclass(frozen=True)
class MCBO(Method[MCBOState]):
    """M-CBO as published (Borghi, Herty and Pareschi).

        G(x, w) = (sum_k w_k |g_k(x)|^p)^(1/p),  or max_k w_k |g_k(x)| at p = inf
        c_i = sum_j softmax_j(-alpha G(X_j, w_i)) X_j
        Y_i = clip(X_i + lam dt (c_i - X_i) + sigma sqrt(dt) (c_i - X_i) * B_i)

    That is for positive objectives of ordinary, like sizes. Others are measured from their least values, and
    scaled. `weights=` and an `alpha` that you give keep their units.

    Args:
        alpha: The sharpness of the consensus; it may be inf. Like `lam` and `sigma`, it may be an optax
            schedule of the step.
        lam: The strength of the drift.
        sigma: The strength of the noise.
        dt: The time step.
        p: The norm, from 1 to inf.
        noise: "anisotropic" as above; "isotropic", with the norm of c_i - X_i; or `noise(pull, draws)`, from
            c - X and B, both (N, d), to what sigma sqrt(dt) multiplies.
        acceptance: "always"; "greedy", only if G falls; a `Smoothed` or an `Annealed`, or their names; or
            `acceptance(gain, draws, step)`, from G(X) - G(Y) and uniform draws, both (N,), to who moves.
        batch_size: M agents, drawn anew each step, form the consensus.
        repulsion: A `Repulsion`, or the name of its potential.
        batch_moves: "all" agents, at cost O(MN); or only the "batch", at cost O(M^2) and M evaluations.
        penalty: Do not clip. Outside the box, g becomes |g| + penalty * distance, also in the result.
        scalarization: `scalarization(f, w)`, both (m,), in place of the p-norm. Nothing is then pruned.

    Raises:
        ValueError: If a number is out of range, or a name is unknown.

    Examples:
        >>> MCBO(sigma=10, acceptance="greedy").alpha
        100000.0
    """

    alpha: Schedule = _Default(1e5)
    lam: Schedule = 1.0
    sigma: Schedule = 4.0
    dt: Number = 0.01
    p: Number = math.inf
    noise: str | Callable[[Positions, Positions], Positions] = "anisotropic"
    acceptance: Acceptance = "always"
    batch_size: int | None = None
    repulsion: Repulsion | str | None = None
    batch_moves: str = "all"
    penalty: Number | None = None
    scalarization: Scalarization | None = None

    _adapts_alpha = 0.0  # a number and no field, so that it changes neither a program nor a checksum

    def __post_init__(self) -> None:
        check_schedule("alpha", self.alpha, finite=False)
        check_schedule("lam", self.lam)
        check_schedule("sigma", self.sigma)
        checks.number("dt", self.dt, strict=True)
        checks.number("p", self.p, 1, finite=False)
        checks.choice("batch_moves", self.batch_moves, ("all", "batch"))
        checks.function("scalarization", self.scalarization, "(f, w)")
        if self.scalarization is not None and not is_traced(self.p) and np.isfinite(self.p).any():
            raise ValueError(
                "scalarization replaces the p-norm, so p would do nothing. Pass only one of them."
            )
        if not callable(self.noise):
            checks.choice("noise", self.noise, NOISES)
        if isinstance(self.acceptance, type) or not (
            callable(self.acceptance) or isinstance(self.acceptance, Smoothed | Annealed)
        ):
            checks.choice("acceptance", self.acceptance, RULES)
            object.__setattr__(self, "acceptance", RULES[str(self.acceptance)])
        if not isinstance(self.repulsion, Repulsion | None):
            object.__setattr__(self, "repulsion", Repulsion(self.repulsion))
        if self.batch_size is not None:
            object.__setattr__(self, "batch_size", checks.whole("batch_size", self.batch_size, 1))
        elif self.batch_moves == "batch":
            raise ValueError('batch_moves="batch" needs a batch. Pass batch_size as well.')
        if self.penalty is not None:
            checks.number("penalty", self.penalty, strict=True)

    def start(self, sample: Points, context: Context) -> MCBOState:
        level = first_epsilon_level(sample.violation) if context.facts.n_constraints else None
        blend = sample.x[: n_movers(self, len(sample.x))] if isinstance(self.acceptance, Smoothed) else None
        return MCBOState(
            sample, context.weights, first_frame(sample, context.given_weights is None), level, blend
        )

    def ask(self, state: MCBOState, context: Context) -> Positions:
        batch, movers, source = self._rows_of_step(state, context)
        voters, x, weights = state.agents.take(batch), state.agents.x[movers], state.weights[movers]
        draws = source.normal(MCBOStream.NOISE, x.shape, x.dtype)
        values = _counting_values(self._framed(voters, state), state)
        y = propose(self._dynamics(state, context), x, weights, (voters.x, values), draws)
        if self.batch_size is not None:  # a batch of failures has no consensus
            y = jnp.where(jnp.isfinite(voters.violation).any(), y, x)
        y = self._confined(y, context.box)
        return y if state.blend is None else jnp.where(context.step % 2 == 0, y, state.blend)

    def tell(self, state: MCBOState, new: Points, context: Context) -> MCBOState:
        batch, movers, _ = self._rows_of_step(state, context)
        old, weights, new = state.agents.take(movers), state.weights[movers], materialize(new)
        new = self._penalized(new, context.box)
        moved, blend = self._accepted(old, new, weights, state, context)
        if isinstance(self.repulsion, Repulsion):
            own, others = self._framed(old, state), self._framed(state.agents.take(batch), state)
            weights = self._repelled(self.repulsion, weights, own, others, context)
        level, frame = (
            next_epsilon_level(state.epsilon_level, moved.violation),
            state.frame.after(new, moved, weights, context.step),
        )
        if self.batch_moves == "batch":
            moved, weights = state.agents.put(movers, moved), state.weights.at[movers].set(weights)
        return MCBOState(moved, weights, frame, level, blend)

    def final_front(self, state: MCBOState, context: Context) -> Front:
        subproblems = self._subproblems(state.weights.dtype)
        if isinstance(subproblems, Custom):
            return Front(state.agents, state.weights)
        return Front(state.agents, state.frame.in_own_units(state.weights, subproblems.p))

    def refresh_state(self, state: MCBOState, new: Points, context: Context) -> MCBOState:
        state = super().refresh_state(state, self._penalized(new, context.box), context)
        return state._replace(frame=state.frame.renewed(state.agents))

    def supported_features(self, facts: Facts) -> Collection[str]:
        is_own_ask = type(self).ask is MCBO.ask and not overrides(type(self), "ask_trials")
        keeps_no_lucky_draw = self.acceptance == "always"
        return ["bounds"] * (is_own_ask or self.penalty is not None) + ["noise"] * keeps_no_lucky_draw

    def _footprint_for(self, facts: Facts) -> Footprint:
        n = facts.n_agents
        if self.batch_size is not None and self.batch_size > n:
            raise ValueError(
                f"batch_size = {self.batch_size} is above n_agents = {n}. "
                "Pass a smaller batch, or more agents."
            )
        voters, movers = self.batch_size or n, n_movers(self, n)
        cpu_table, accelerator_table = table_floats(voters, movers)
        return (
            super()
            ._footprint_for(facts)
            ._replace(
                proposals=movers,
                cpu_table=cpu_table,
                accelerator_table=accelerator_table,
                cpu_width=min(max(2**18 // (n * (voters + 4 * facts.n_variables)), 1), 32),
                effort=Effort.SERIAL if n <= 512 else Effort.FULL,
            )
        )

    def _loop_invariants(self, state: MCBOState) -> Indices | None:
        """The order of the weights, unless they move or only a batch of them is used."""
        return weight_order(state.weights) if self.repulsion is None and self.batch_moves == "all" else None

    def _with_defaults_marked(self) -> Self:
        return unchecked_replace(self, _adapts_alpha=float(isinstance(self.alpha, _Default)))

    def _specialized_for(self, facts: Facts) -> Self:
        method = with_traced_parts(self, facts, n_movers(self, facts.n_agents))
        return unchecked_replace(method, p=None) if not is_traced(self.p) and self.p == math.inf else method

    def _subproblems(self, dtype: jnp.dtype) -> Norm | Custom:
        if self.scalarization is not None:
            return Custom(self.scalarization)
        is_maximum = self.p is None or (not is_traced(self.p) and self.p == math.inf)
        return Norm(None if is_maximum else jnp.asarray(self.p, dtype))

    def _framed(self, points: Points, state: MCBOState) -> Points:
        """The points as the sub-problems see them. A user's own scalarization gets the values as they are."""
        return points if self.scalarization is not None else points._replace(f=state.frame.values(points.f))

    def _dynamics(self, state: MCBOState, context: Context) -> Dynamics:
        dtype = context.facts.dtype
        consensus = functools.partial(self._subproblems(dtype).consensus, context)
        alpha, lam, sigma = (value_at(v, context.step, dtype) for v in (self.alpha, self.lam, self.sigma))
        if self.scalarization is None:
            alpha *= jnp.where(self._adapts_alpha > 0, state.frame.sharpness, 1)
        noise = self.noise if callable(self.noise) else NOISES[self.noise]
        return Dynamics(alpha, lam, sigma, self.dt, consensus, noise)

    def _rows_of_step(
        self, state: MCBOState, context: Context
    ) -> tuple[Indices | slice, Indices | slice, Source]:
        """The rows that form the consensus, the rows that move, and the randomness of the move."""
        source = context.source._replace(step=context.step // (1 if state.blend is None else 2))
        if self.batch_size is None:
            return slice(None), slice(None), source
        batch = source.subset(MCBOStream.BATCH, len(state.weights), self.batch_size)
        return batch, batch if self.batch_moves == "batch" else slice(None), source

    def _accepted(
        self, old: Points, new: Points, weights: Weights, state: MCBOState, context: Context
    ) -> tuple[Points, Positions | None]:
        """The agents after their verdicts, and under `Smoothed` the blended points to evaluate next."""
        g = self._subproblems(weights.dtype).values
        gain = g(self._framed(old, state).f, weights) - g(self._framed(new, state).f, weights)
        was, now = relaxed(old.violation, state.epsilon_level), relaxed(new.violation, state.epsilon_level)
        draws = context.source.uniform(MCBOStream.ACCEPTANCE, gain.shape, gain.dtype)
        share = feasibility_first(verdict(self.acceptance, gain, draws, context.step), was, now)
        if state.blend is None:
            return old.replace(materialize(share), new), None
        blend = self._confined(old.x + share[:, None] * (new.x - old.x), context.box)
        return old.replace((context.step % 2 == 1) & (now <= was), new), blend

    def _repelled(
        self, law: Repulsion, weights: Weights, own: Points, others: Points, context: Context
    ) -> Weights:
        counts = ~has_failed(others.violation)
        push = context.by_rows(lambda f: force(f, others.f, counts, law.potential, law.decay), own.f)
        return repel(weights, ~has_failed(own.violation)[:, None] * jnp.asarray(law.tau) * self.dt * push)

    def _confined(self, y: Positions, box: Box) -> Positions:
        if self.penalty is not None:
            return jnp.where(box.lower == box.upper, box.lower, y)
        return jnp.clip(y, box.lower, box.upper)

    def _penalized(self, new: Points, box: Box) -> Points:
        if self.penalty is None:
            return new
        outside = length(new.x - jnp.clip(new.x, box.lower, box.upper))
        return new._replace(f=jnp.where(outside > 0, jnp.abs(new.f) + self.penalty * outside, new.f))


def n_movers(method: MCBO, n_agents: int) -> int:
    return method.batch_size or n_agents if method.batch_moves == "batch" else n_agents


def _counting_values(voters: Points, state: MCBOState) -> Objectives:
    """The objective values that enter the consensus.

    Only feasible agents count, or else the least violating.
    """
    violation = relaxed(voters.violation, state.epsilon_level)
    counts = violation == 0 if state.epsilon_level is None else admitted(violation)
    return jnp.where(counts[:, None], voters.f, jnp.nan)
