"""The constants of `AutoMCBO`. One set serves every problem; `benchmarks/ablation.py` varies them."""

from typing import NamedTuple

from mcbo_jax.core.types import Number


class Share(NamedTuple):
    """How often a move is made: in proportion to `prior * (floor + its gains over the best move's)`."""

    prior: Number
    floor: Number
    local: Number = 0.0  # the chance that its partners are neighbours, and not any agents
    batch: Number = 0.0  # the least part of a step that is worth making; see `shares.gathered`


SHARES = {
    "difference": Share(4, 0.13, local=0.12),
    "drift": Share(5, 0.07, local=0.95),
    "merge": Share(2.4, 0.2),
    "mutation": Share(12, 0.5),
    "swarm": Share(1.6, 0.3, batch=0.3),
    "model": Share(12, 0.1, batch=0.4),
    "crossover": Share(4, 0.2, local=0.8),
    "flip": Share(4, 0.3),
    "swap": Share(4, 0.2),
    "reversal": Share(4, 0.2),
    "insertion": Share(4, 0.2),
    "adjacency": Share(4, 0.2, local=0.7),
}


class Recipe(NamedTuple):
    shares: dict[str, Share] = SHARES
    power: Number = 0.55  # of each gain in a move's mean gain
    adaptation: Number = 1.3  # the power of a move's mean gain in its share
    forgetting: Number = 0.15  # of those gains, at each step
    # Over some such number of steps, the floor of mutation falls and that of the swarms rises.
    settling: Number = 330
    promise: Number = 40.0  # the share that swarms get on a rugged problem, once the other moves gain
    stagnation: Number = 0.008  # less than this

    difference_pull: Number = 0.08
    difference_size: Number = 0.8
    difference_scatter: Number = 1.25
    difference_past: Number = 0.7  # the chance that it subtracts a recent proposal, and not an agent
    drift_pull: Number = 0.5
    drift_size: Number = 0.6
    drift_scatter: Number = 0.16
    drift_noise: Number = 0.06
    merge_fraction: Number = 0.9
    merge_most: Number = 2  # a step that changes more variables than this gives no values to merge
    mutation_size: Number = 0.5  # in widths of the box
    mutation_range: Number = 2.9  # most mutations are up to exp(mutation_range) times smaller than that
    mutation_deep: Number = 0.04  # and this share is of any size down to rounding

    stride_share: Number = 0.25  # of the mutations, which take a length that paid off; see `strides`
    stride_jitter: Number = 0.015
    stride_floor: Number = 0.2
    stride_memory: Number = 0.97

    trading_share: Number = 0.6  # see `trading`
    trading_most: Number = 0.2
    trading_memory: Number = 0.995

    swarm_start: Number = 0.25  # the step size of a swarm that starts anywhere, in widths of the box
    swarm_wide: Number = 0.7  # the chance of that, and not of a start at the best agent
    swarm_growth: Number = 1.2  # of the population, at each such start
    swarm_first: Number = 2.5  # and once more before the first
    swarm_near: Number = 0.28  # the step size at the best agent, in distances to another
    swarm_survey: Number = 4  # generations without a gain, and d / 2 more, after which a wide swarm contracts
    swarm_quench: Number = 0.05  # by this factor
    swarm_smooth: Number = 0.78  # the factor on its sense of ruggedness, for each wide generation with a gain
    swarm_even: Number = 3.0  # keeps its other weights from the corners
    swarm_single: Number = 0.3  # the chance that it takes one objective alone
    swarm_sharp: Number = 0.8  # the chance that its G is a maximum, unless it surveys ripples
    swarm_blunt: Number = 0.35  # or else this much a maximum, and the rest a mean
    swarm_settled: Number = 0.0001  # it has stalled when its values differ by less than this
    swarm_hopeless: Number = 0.02  # or by less than this share of its lag behind the agents
    swarm_patience: Number = 40  # or after so many generations without a gain, and d more

    model_points: float = 2.5  # for each coefficient
    model_ridge: Number = 1e-6
    model_radius: Number = 1.5  # the typical trust radius, in standard deviations of those points
    model_falloff: Number = 2.0  # the power of the distance by which the weight of a point falls
    discrete_floor: Number = 0.1  # the factor on the floors of the moves for reals, where there are none
    projected: Number = 0.7  # the largest share of the proposals that the models of the constraints correct
    scouts: int = 2  # under constraints, one in so many of the agents with fixed weights ignores them

    offset: Number = 0.16  # sub-problems look from this far behind the ideal point
    # These two are for two objectives, and for three.
    augment: tuple[Number, Number] = (0.03, 0.006)  # the weight of the sum term
    trade: tuple[Number, Number] = (1.4e-7, 1.2e-4)  # see `archive.find_front`
    growth: Number = 3.2  # the power of (m - 1) / 2 in `trade` and in `augment`
    # A value further than this many medians from the ideal point does not set the extent.
    outlier: Number = 300
    offers: int = 10  # how many sub-problems near its direction a proposal is offered to
    roaming: float = 0.5  # the share of the weights that adapt
    period: int = 10  # steps between reviews
    caution: Number = 0.7  # under noise, a mean counts as this many standard errors worse than it is
    final_caution: Number = 3.0  # and this many, when a place among the finalists is at stake
    noisy_offset: Number = 0.3
    noisy_augment: Number = 0.15  # noise hides a small sum term, and the front then shrinks to its weak end
    # With no archive to keep the ends of the front, the weights reach beyond them.
    noisy_overhang: Number = 0.2

    def trade_at(self, m: int) -> Number:
        return self.trade[0] if m <= 2 else self.trade[1] * self._pressure(m)

    def augment_at(self, m: int) -> Number:
        return self.augment[0] if m <= 2 else self.augment[1] * self._pressure(m)

    def _pressure(self, m: int) -> Number:
        """With more objectives, plain dominance and the maximum reject less and less."""
        return ((min(max(m, 2), 8) - 1) / 2) ** self.growth
