"""The constants of `AutoMCBO`. One set serves every problem; `benchmarks/ablation.py` varies them."""

from typing import NamedTuple

from mcbo_jax.core.moves import Move
from mcbo_jax.core.types import Number

MOVES = {
    "along": Move(share=1.2, local=0.59, fraction=1, lam=0.11, along=0.84, scatter=0.36, sigma=0, kick=0),
    "drift": Move(
        share=0.6, local=0.8, fraction=0.84, lam=0.44, along=0.35, scatter=0.32, sigma=0.29, kick=0
    ),
    "half": Move(
        share=0.78, local=0.22, fraction=0.59, lam=0.25, along=0.51, scatter=0.12, sigma=0.28, kick=0
    ),
    "few": Move(
        share=0.96, local=0.25, fraction=0.13, lam=0.068, along=1.1, scatter=0.11, sigma=0.36, kick=0
    ),
    "jump": Move(share=0.96, local=0.16, fraction=0.4, lam=1.3, along=0, scatter=0, sigma=0.02, kick=0),
    "kick": Move(share=2.8, local=1, fraction=0.012, lam=0, along=0, scatter=0, sigma=0, kick=0.62),
}


class Recipe(NamedTuple):
    moves: tuple[Move, ...] = tuple(MOVES.values())
    kick_range: Number = 2  # a kick is up to e^4 times smaller than its `kick`
    bounce: Number = 0.087  # the chance that a step out of the box ends short of the wall
    gain_power: Number = 0.79  # a move is credited with its gain to this power
    adaptation: Number = 0.43  # the power of the mean credit in a move's share
    least_share: Number = 0.074
    forgetting: Number = 0.19
    offset: Number = 0.19  # sub-problems look from this far behind the ideal point
    augment: Number = 0.0024
    niche: tuple[Number, Number] = (0.1, 0.01)  # for fixed weights, and for those that adapt
    offers: tuple[Number, Number] = (
        4.0,
        8.0,
    )  # how many sub-problems near its direction a proposal meets, on average
    circle: Number = 12  # how many neighbours a local batch is drawn from
    trade: tuple[Number, Number] = (2e-5, 1e-2)  # at two objectives, and at three
    growth: tuple[Number, Number] = (1.5, 2.0)  # the powers of (m - 1) / 2 in `trade` and in `augment`
    inset: Number = 0.5  # the part of `offset` by which the outermost fixed directions turn inward
    cap: Number = 1.3  # the extent is at most this many times m times the fixed agents' mean offset
    shrink: Number = 0.51
    crowd: Number = 1.1  # the extent shrinks no further than this many times the agents' mean offset
    lean: Number = 0.45
    roaming: float = 0.5  # the share of the weights that adapt
    period: int = 10  # steps between reviews
    batch: int = 3
    archive: bool = True

    def trade_at(self, m: int) -> Number:
        """With more objectives, plain dominance rejects less and less."""
        return self.trade[0] if m <= 2 else self.trade[1] * ((m - 1) / 2) ** self.growth[0]

    def augment_at(self, m: int) -> Number:
        return self.augment * (max(m - 1, 1) / 2) ** self.growth[1]
