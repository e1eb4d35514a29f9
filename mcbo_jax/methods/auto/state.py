"""What `AutoMCBO` remembers. A part that a problem does not get is None."""

from typing import NamedTuple

from jax import Array

from mcbo_jax.core.normalization import Normalization
from mcbo_jax.core.types import Points, Weights
from mcbo_jax.methods.auto.averaging import Averages
from mcbo_jax.methods.auto.descent import Descent
from mcbo_jax.methods.auto.neighbourhoods import Neighbourhoods
from mcbo_jax.methods.auto.regression import Samples
from mcbo_jax.methods.auto.shares import Credit
from mcbo_jax.methods.auto.strides import Strides
from mcbo_jax.methods.auto.swarms import Swarms
from mcbo_jax.methods.auto.trading import Trades


class AutoState(NamedTuple):
    agents: Points  # the best point of each sub-problem
    neighbourhoods: Neighbourhoods
    normalization: Normalization
    archive: Points
    recent: Points  # proposals that may enter the archive at the next review
    credit: Credit
    corrections: (
        Credit | None
    )  # of the proposals that the models of the constraints left alone, and corrected
    donors: Array  # for each group of agents, the values of variables that paid off in the last step
    trades: Trades
    strides: Strides
    epsilon_level: Array | None
    weights: Weights | None  # the user's own, which do not adapt
    swarms: Swarms | None
    samples: Samples | None
    descent: Descent | None
    influence: Array | None  # of each variable, by the first gradients
    averages: Averages | None
