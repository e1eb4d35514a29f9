"""The constants of `AutoMCBO`. One set serves every problem; `benchmarks/ablation.py` varies them."""

from typing import NamedTuple

from mcbo_jax.core.types import Number
from mcbo_jax.methods.auto.moves import Move

MOVES = {
    "along": Move(share=3, floor=0.16, fraction=1, local=0.2, lam=0.06, along=0.9, scatter=1.2, past=0.5),
    "drift": Move(
        share=2.5, floor=0.09, fraction=1, local=0.8, lam=0.35, along=0.5, scatter=0.17, sigma=0.03, past=0.95
    ),
    "merge": Move(share=3, floor=0.18, fraction=0.88, merge=1),
    "jump": Move(share=0.9, floor=0.075, fraction=0.045, local=0.05, lam=1.3, sigma=0.03),
    "kick": Move(share=7, floor=0.7, fraction=0.004, kick=0.5),
}


class Recipe(NamedTuple):
    moves: tuple[Move, ...] = tuple(MOVES.values())
    kick_range: Number = 3.2  # a kick is up to exp(kick_range) times smaller than its `kick`
    sparse: Number = 2  # a step that changes more variables than this leaves no hints
    focus: tuple[Number, Number] = (0.45, 0.2)  # see `core.focus.chances`
    lasting: Number = 0.995  # the factor on the record of trades at each step
    power: Number = 0.73  # of each gain in a move's mean gain
    adaptation: Number = 1.4  # the power of a move's mean gain in its share
    forgetting: Number = 0.15
    offset: Number = 0.14  # sub-problems look from this far behind the ideal point
    augment: Number = 0.022  # the weight of the sum term at three objectives
    trade: tuple[Number, Number] = (1.4e-7, 1.2e-4)  # at two objectives and at three; see `core.archive`
    growth: Number = 3.2  # the power of (m - 1) / 2 in `trade` and in `augment`
    offers: int = 10  # how many sub-problems near its direction a proposal is offered to
    group: int = 50  # how many agents pool their hints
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
