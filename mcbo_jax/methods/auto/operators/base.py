"""The form that every operator has, and what it is given."""

import abc
import dataclasses
from typing import ClassVar, Generic, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from mcbo_jax.core.types import Indices, Mask, Number, Objectives, Points, Positions, Trials
from mcbo_jax.methods.auto.state import Population
from mcbo_jax.methods.context import Facts

State = TypeVar("State")


class Draws(NamedTuple):
    """Random numbers with a row for each trial. A row has one operator, so all operators share them."""

    size: Array  # these five are uniform, and named after their usual use
    variant: Array
    slot: Array
    place: Array
    part: Array
    coins: Array  # uniform, one for each variable
    normal: Positions  # the paper's B


class Parents(NamedTuple):
    """For each trial, the agent X that it starts from, and that agent's partners."""

    agent: Indices
    x: Positions
    consensus: Positions  # c, the Gibbs mean of a batch of three agents under the parent's sub-problem
    a: Positions
    b: Positions
    b_recent: Positions  # a recent candidate for the archive, in place of b


class Outcome(NamedTuple):
    """The evaluated points of some trials, and how much each gained."""

    points: Points
    own: Mask  # the trials that this operator made
    gain: Array  # the relative improvement of the parent's sub-problem
    nearest_gain: Array  # and of the sub-problem nearest to the point's direction
    parent_f: Objectives  # what the parent held just before


@dataclasses.dataclass(frozen=True)
class Operator(abc.ABC, Generic[State]):
    """A way to make new points, with its own constants and its own state.

    Most operators compete for rows: each gets a share in proportion to `prior * (floor + its success)`, where
    the success of the best is 1. One with a `prior` of 0 takes the rows that it `claims` instead.
    """

    prior: float = 4.0
    floor: float = 0.2
    is_local: bool = False  # whether the partners are mostly neighbours of the parent, or any agents

    # An operator that costs as much for one row as for many skips steps until it has earned this share.
    least_share: ClassVar[float] = 0.0
    first_success: ClassVar[float] = 0.0  # assumed until its first trials come back
    may_be_repaired: ClassVar[bool] = True

    @abc.abstractmethod
    def suits(self, problem: Facts) -> bool:
        """Whether a problem of this kind gets the operator."""

    def init(self, population: Population) -> State:
        return None  # type: ignore[return-value]

    @abc.abstractmethod
    def propose(self, state: State, population: Population, parents: Parents, draws: Draws) -> Positions:
        """A new point for each parent, or for as many of the first as it has `places` for."""

    def update(self, state: State, population: Population, trials: Trials, outcome: Outcome) -> State:
        """Learn from trials, which may be in any order, and may have been proposed several steps ago."""
        return state

    def share(self, state: State, population: Population, success: Array, best_gain: Array) -> Number:
        """Its share of the next trials, in proportion to those of the others.

        The floor is lower where all variables are integers, since most steps then round back to the parent.
        """
        return self.prior * (self.floor * (1 if population.facts.is_real.any() else 0.1) + success)

    def places(self, problem: Facts) -> int:
        """How many rows it can fill at most."""
        return problem.n_trials

    def claims(self, state: State, population: Population) -> Mask:
        """The rows of this step that it takes, whichever operator drew them."""
        return jnp.zeros(population.facts.n_trials, bool)

    def estimates(self, state: State, population: Population, points: Points) -> Points:
        """The points with better estimates of their noisy values, if the operator has any."""
        return points

    def history_size(self, problem: Facts) -> int:
        """How many past evaluations it needs."""
        return 0

    def floats(self, problem: Facts) -> int:
        """About how many numbers its state holds, for the check of memory."""
        return 0

    def jacobians(self, problem: Facts) -> int:
        """How many derivatives of the objective it takes in a step."""
        return 0

    @property
    def name(self) -> str:
        return type(self).__name__


def logistic(uniform: Array) -> Array:
    """Uniform draws as a column of draws with variance 1, and tails a little heavier than normal."""
    return (3**0.5 / np.pi * jnp.log(uniform / (1 - uniform)))[:, None]


def below(limit: Array | int, uniform: Array) -> Indices:
    """A whole number below the limit for each uniform draw."""
    return jnp.minimum((uniform * limit).astype(np.int32), limit - 1).astype(np.int32)


def one_of(places: np.ndarray, uniform: Array, d: int) -> Mask:
    """For each draw, a row of length d in which one of these places is marked."""
    ranks = np.full(d, -1, np.int32)
    ranks[places] = np.arange(len(places))
    return ranks == below(len(places), uniform)[:, None]


def choose(shares: Array, uniform: Array) -> Indices:
    """An index for each uniform draw, with chances in proportion to the shares."""
    edges = (np.tri(len(shares), dtype=bool) * shares).sum(axis=1)
    return (uniform * edges[-1] > edges[:-1, None]).sum(axis=0, dtype=np.int32)


def by_parent(trials: Trials, own: Mask, size: int) -> Indices:
    """For each of the first agents, the row of an own trial that it is the parent of, or -1."""
    rows = jnp.arange(len(own), dtype=np.int32)
    return jnp.full(size, -1, np.int32).at[jnp.where(own, trials.parent, size)].max(rows, mode="drop")
