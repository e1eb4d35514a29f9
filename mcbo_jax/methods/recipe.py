"""The constants of `AutoMCBO`. One set serves every problem; `benchmarks/ablation.py` varies them."""

from typing import NamedTuple

from mcbo_jax.core.moves import Move
from mcbo_jax.core.types import Number

MOVES = {
    "along": Move(share=2, local=0.45, fraction=1, lam=0.07, along=0.8, scatter=0.4, sigma=0, kick=0),
    "drift": Move(share=0.35, local=0.95, fraction=0.7, lam=0.3, along=0.25, scatter=0.4, sigma=0.3, kick=0),
    "few": Move(share=1.1, local=0.2, fraction=0.12, lam=0.03, along=0.9, scatter=0.15, sigma=0.3, kick=0),
    "jump": Move(share=1.5, local=0.2, fraction=0.3, lam=1.1, along=0, scatter=0, sigma=0.02, kick=0),
    "kick": Move(share=4.5, local=1, fraction=0.012, lam=0, along=0, scatter=0, sigma=0, kick=0.48),
}


class Recipe(NamedTuple):
    moves: tuple[Move, ...] = tuple(MOVES.values())
    kick_range: Number = 2.4  # a kick is up to exp(kick_range) times smaller than its `kick`
    adaptation: Number = 0.5  # the power of a move's mean gain in its share
    least_share: Number = 0.1
    forgetting: Number = 0.3
    offset: Number = 0.06  # sub-problems look from this far behind the ideal point
    augment: Number = 0.05  # the weight of the sum term at three objectives
    offers: Number = 10.0  # how many sub-problems near its direction a proposal is meant for, on average
    trade: tuple[Number, Number] = (2e-6, 5e-4)  # see `core.archive.survey`; at two objectives, and at three
    growth: Number = 2.3  # the power of (m - 1) / 2 in `trade` and in `augment`
    shrink: Number = 0.5  # the least factor on the extent at a review
    crowd: Number = 0.75  # the extent shrinks no further than this many times the agents' mean offset
    lean: tuple[Number, Number] = (0.15, 0.3)  # of picks toward the ideal: at a review, and in the result
    roaming: float = 0.5  # the share of the weights that adapt
    period: int = 10  # steps between reviews
    batch: int = 3
    archive: bool = True

    def trade_at(self, m: int) -> Number:
        return self.trade[0] if m <= 2 else self.trade[1] * self._pressure(m)

    def augment_at(self, m: int) -> Number:
        return self.augment * self._pressure(m)

    def _pressure(self, m: int) -> Number:
        """With more objectives, plain dominance and the maximum reject less and less."""
        return ((min(max(m, 2), 8) - 1) / 2) ** self.growth
