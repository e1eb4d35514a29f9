"""The constants of `AutoMCBO`. One set serves every problem; `benchmarks/ablation.py` varies them."""

from typing import NamedTuple

from mcbo_jax.core.moves import Move
from mcbo_jax.core.types import Number

MOVES = {
    "along": Move(share=1.0, local=0.8, fraction=1, lam=0, along=0.5, scatter=0.3, sigma=0, kick=0),
    "drift": Move(share=0.7, local=0.8, fraction=1, lam=0.5, along=0.3, scatter=0.2, sigma=0.2, kick=0),
    "half": Move(share=0.7, local=0.6, fraction=0.4, lam=0.3, along=0.5, scatter=0.2, sigma=0.2, kick=0),
    "few": Move(share=1.0, local=0.5, fraction=0.04, lam=0, along=0.7, scatter=0.2, sigma=0.3, kick=0),
    "jump": Move(share=1.0, local=0.3, fraction=0.25, lam=1, along=0, scatter=0, sigma=0.03, kick=0),
    "kick": Move(share=1.5, local=1, fraction=0.02, lam=0, along=0, scatter=0, sigma=0, kick=0.3),
}


class Recipe(NamedTuple):
    moves: tuple[Move, ...] = tuple(MOVES.values())
    kick_range: Number = 4.0  # a kick is up to e^4 times smaller than its `kick`
    bounce: Number = 0.3  # the chance that a step out of the box ends short of the wall
    gain_power: Number = 0.5  # a move is credited with its gain to this power
    adaptation: Number = 0.7  # the power of the mean credit in a move's share
    least_share: Number = 0.15
    forgetting: Number = 0.1
    offset: Number = 0.05  # sub-problems look from this far behind the ideal point
    augment: Number = 1e-3
    niche: Number = 0.05
    offers: Number = 6.0  # how many sub-problems near its direction a proposal meets, on average
    circle: Number = 12.0  # how many neighbours a local batch is drawn from
    trade: tuple[Number, Number] = (1e-4, 1e-2)  # at two objectives, and at more
    shrink: Number = 0.5
    crowd: Number = 0.7  # the extent shrinks no further than this many times the agents' mean offset
    lean: Number = 0.5
    roaming: float = 0.5  # the share of the weights that adapt
    period: int = 10  # steps between reviews
    batch: int = 3
    archive: bool = True
