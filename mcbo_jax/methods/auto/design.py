"""Which parts a problem gets, and how large they are. All of it is fixed before anything is compiled."""

from typing import NamedTuple

import numpy as np

from mcbo_jax.methods.context import Facts

NEIGHBOURS = 20
_SPARE = 512  # few agents get about this many more places, in the archive and among the recent points
_MERGING_GROUP = 50
_SWARM_ROWS, _MOST_SWARMS = 25, 32
_MOST_FOR_COVARIANCE, _MOST_FOR_CROSS_TERMS, _MOST_FOR_MODELS = 100, 24, 200  # variables
_MOST_MODELLED_CONSTRAINTS, _MOST_MODELLED_OBJECTIVES = 256, 16
_MOST_DESCENDING = 64


class Design(NamedTuple):
    facts: Facts
    moves: tuple[str, ...]
    n_fixed: int  # the agents whose weights do not roam; they come first
    n_archive: int
    n_recent: int
    n_merging: int  # groups of agents that pool their best values
    n_swarms: int
    swarm_rows: int  # each swarm draws its members from a block of so many agents
    full_covariance: bool
    n_samples: int  # the latest evaluations, which models are fitted to
    n_coefficients: int  # of a model of an objective
    models_constraints: bool
    linear: bool  # whether the models are linear, as for many integers and no reals
    n_descending: int

    @property
    def ordered(self) -> np.ndarray:
        """The variables in which a distance means something."""
        return _ordered(self.facts)

    @property
    def real(self) -> np.ndarray:
        return ~np.isin(np.arange(self.facts.n_variables), self.facts.discrete.entries)

    def kind(self, move: str) -> int:
        return self.moves.index(move) if move in self.moves else -1


def _ordered(facts: Facts) -> np.ndarray:
    others = set(facts.discrete.entries) - set(facts.discrete.integers)
    return ~np.isin(np.arange(facts.n_variables), list(others))


def design_for(
    facts: Facts, models: bool | None, roaming: float, period: int, own_weights: bool = False
) -> Design:
    n, d, discrete, k = facts.n_agents, facts.n_variables, facts.discrete, int(_ordered(facts).sum())
    has_reals, can_model = len(discrete.entries) < d, models is not False and 0 < k <= _MOST_FOR_MODELS
    wants_models = (models or facts.host or facts.noisy) and facts.n_objectives <= _MOST_MODELLED_OBJECTIVES
    moves = {
        **dict.fromkeys(["difference", "drift", "mutation"], k > 0),
        "merge": k > 0 or bool(discrete.choices),
        "swarm": has_reals and n >= 4,
        "model": can_model and wants_models,
        **dict.fromkeys(["crossover", "flip"], bool(discrete.integers or discrete.choices)),
        "swap": len(discrete.integers) + len(discrete.choices) > 1,
        **dict.fromkeys(["reversal", "insertion", "adjacency"], bool(discrete.permutations)),
    }
    linear = moves["model"] and not has_reals and k > _MOST_FOR_CROSS_TERMS
    models_constraints = (
        can_model and (has_reals or linear) and 0 < facts.n_constraints <= _MOST_MODELLED_CONSTRAINTS
    )
    coefficients = (k + 1) * (k + 2) // 2 if k <= _MOST_FOR_CROSS_TERMS else 2 * k + 1
    # Where evaluations are cheap, the time of a step counts for more, and fewer swarms share the same rows.
    n_swarms = min(max(n // (_SWARM_ROWS * (2 - moves["model"])), 1), _MOST_SWARMS) * moves["swarm"]
    return Design(
        facts=facts,
        moves=tuple(name for name, used in moves.items() if used),
        n_fixed=n if own_weights or facts.noisy else n - int(roaming * n),
        n_archive=n + min(max(3 * n, 64), _SPARE),
        n_recent=n * min(max(_SPARE // n, 1), period),
        n_merging=-(-n // _MERGING_GROUP),
        n_swarms=n_swarms,
        swarm_rows=min(n // max(n_swarms, 1), 2 * _SWARM_ROWS),
        full_covariance=d <= _MOST_FOR_COVARIANCE,
        n_samples=1536 if moves["model"] else max(512, 6 * k) * models_constraints,
        n_coefficients=coefficients * moves["model"],
        models_constraints=models_constraints,
        linear=linear,
        n_descending=min(-(-n // 4), _MOST_DESCENDING) * (facts.smooth and has_reals),
    )
