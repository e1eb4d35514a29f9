"""What the solver tells a method."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from mcbo_jax.methods.points import Points
from mcbo_jax.methods.weights import even_weights
from mcbo_jax.problem.box import Box, Discrete
from mcbo_jax.problem.shapes import Mask, PerObjective, PerVariable, Positions, Weights
from mcbo_jax.xla.random import Source, as_key
from mcbo_jax.xla.streams import SolverStream
from mcbo_jax.xla.tracing import PyTree

T = TypeVar("T")


class Facts(NamedTuple):
    """What a `Method` knows of a solve before it is compiled. Only the attributes listed here are public.

    Attributes:
        n_agents: N.
        n_variables: d, the length of a flat point.
        n_objectives: m. Until a host objective has answered, it is taken to be 2.
        n_constraints: How many inequalities and equalities there are. Until then, 0.
        n_trials: How many points a step should propose: N, or what `Method.trials_per_step` chose.
        host, noisy, smooth: As in `Problem`.
    """

    n_agents: int
    n_variables: int
    dtype: np.dtype
    n_objectives: int = 2
    n_inequalities: int = 0
    n_equalities: int = 0
    discrete: Discrete = Discrete()
    host: bool = False
    noisy: bool = False
    smooth: bool = False
    batch: int = 0  # the points in a step, if a small budget calls for fewer than there are agents
    surrogate: int = 0  # how many points Gaussian processes are conditioned on, if they are in use
    models: bool | None = None  # the user's wish for local models

    @property
    def n_trials(self) -> int:
        return self.batch or self.n_agents

    @property
    def is_real(self) -> np.ndarray:
        return ~self._marks(self.discrete.entries)

    @property
    def is_ordered(self) -> np.ndarray:
        """The variables in which a distance means something."""
        return self.is_real | self._marks(self.discrete.integers)

    @property
    def in_permutation(self) -> np.ndarray:
        return self._marks(Discrete(permutations=self.discrete.permutations).entries)

    @property
    def n_constraints(self) -> int:
        return self.n_inequalities + self.n_equalities

    def _marks(self, entries: Sequence[int]) -> np.ndarray:
        marks = np.zeros(self.n_variables, bool)
        marks[list(entries)] = True
        return marks


class SurrogateQuery(NamedTuple):
    """What a surrogate needs besides the method's state, since it chooses one point at a time."""

    row: Int[Array, ""]  # the row of the step that it is to choose now, or -1
    pending: Positions  # points that are being evaluated; NaN fills the free rows
    probes: Positions | None  # with `allowed=`, a sample of the space
    is_allowed: Mask | None  # for each of those


def all_at_once(function: Callable[..., T], *arrays: PyTree) -> T:
    return function(*arrays)


@dataclasses.dataclass(frozen=True)
class Context:
    """What a `Method` knows at one step. Only the attributes listed here are public.

    Attributes:
        lower, upper: (d,) bounds, which may be infinite. The solver clips the proposals to them.
        weights: (N, m). Those that the user passed, or else even ones.
        key: a JAX key that is new at each step. `ask` and `tell` of one step get the same.
        step: how many steps are done.
        facts: the `Facts` of the solve.
        preference: (m,) wished-for values from `prefer=`, all minimized, with NaN for a free one. Or None.
    """

    box: Box
    source: Source
    facts: Facts
    given_weights: Weights | None = None
    preference: PerObjective | None = None
    by_rows: Callable = all_at_once  # applies a row-wise function, perhaps with the rows spread over devices
    jacobian: Callable[[Positions], Array] | None = None  # from (n, d) to (n, m, d)
    earlier: Points | None = None  # in `start`: all the known points, which may be more than the agents
    starts: Positions | None = None  # in `start`: the rows of `x0`
    # Of the points just told, or of `earlier`: scaled, with the inequalities first.
    constraints: Float[Array, "_ _"] | None = None
    query: SurrogateQuery | None = None
    invariants: PyTree = None  # in a loop, what `Method._loop_invariants` gave

    def replace(self, **changes: PyTree) -> "Context":
        return dataclasses.replace(self, **changes)

    @property
    def lower(self) -> PerVariable:
        return self.box.lower

    @property
    def upper(self) -> PerVariable:
        return self.box.upper

    @property
    def weights(self) -> Weights:
        if self.given_weights is not None:
            return self.given_weights
        return jnp.asarray(even_weights(self.facts.n_agents, self.facts.n_objectives), self.facts.dtype)

    @property
    def key(self) -> Array:
        return as_key(self.source.words(SolverStream.METHOD_KEY))

    @property
    def step(self) -> Int[Array, ""]:
        return self.source.step
