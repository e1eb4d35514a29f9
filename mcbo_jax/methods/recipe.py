"""The constants of `AutoMCBO`. One set serves every problem; `benchmarks/ablation.py` varies them."""

from typing import NamedTuple

from mcbo_jax.core.moves import Move
from mcbo_jax.core.types import Number

MOVES = {
    "along": Move(share=1.7, local=0.32, fraction=1, lam=0.097, along=0.92, scatter=0.43, sigma=0, kick=0),
    "drift": Move(
        share=0.47, local=0.81, fraction=0.67, lam=0.31, along=0.19, scatter=0.55, sigma=0.36, kick=0
    ),
    "few": Move(share=0.7, local=0.34, fraction=0.2, lam=0.045, along=0.81, scatter=0.18, sigma=0.31, kick=0),
    "jump": Move(share=1.1, local=0.22, fraction=0.25, lam=1.2, along=0, scatter=0, sigma=0.019, kick=0),
    "kick": Move(share=3.8, local=1, fraction=0.0079, lam=0, along=0, scatter=0, sigma=0, kick=0.6),
}


class Recipe(NamedTuple):
    moves: tuple[Move, ...] = tuple(MOVES.values())
    kick_range: Number = 1.9  # a kick is up to exp(kick_range) times smaller than its `kick`
    adaptation: Number = 0.5  # the power of a move's mean gain in its share
    least_share: Number = 0.085
    forgetting: Number = 0.16
    offset: Number = 0.08  # sub-problems look from this far behind the ideal point
    augment: Number = 0.015  # the weight of the sum term at three objectives
    # How many sub-problems near its direction a proposal meets, on average: fixed ones, and roaming ones.
    offers: tuple[Number, Number] = (5.0, 10.0)
    trade: tuple[Number, Number] = (
        3e-6,
        1.5e-3,
    )  # see `core.archive.survey`; at two objectives, and at three
    growth: tuple[Number, Number] = (2.3, 2.3)  # the powers of (m - 1) / 2 in `trade` and in `augment`
    shrink: Number = 0.5
    crowd: Number = 0.7  # the extent shrinks no further than this many times the agents' mean offset
    # How far picks lean toward the ideal: at a review; in the result at two objectives; and at more.
    lean: tuple[Number, Number, Number] = (0.2, 0.3, 0.4)
    roaming: float = 0.5  # the share of the weights that adapt
    period: int = 10  # steps between reviews
    batch: int = 3
    archive: bool = True

    def trade_at(self, m: int) -> Number:
        """With more objectives, plain dominance rejects less and less."""
        return self.trade[0] if m <= 2 else self.trade[1] * _hardness(m) ** self.growth[0]

    def augment_at(self, m: int) -> Number:
        return self.augment * _hardness(m) ** self.growth[1]


def _hardness(m: int) -> float:
    return (min(max(m, 2), 8) - 1) / 2
