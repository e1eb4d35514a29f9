"""What the engine knows about `AutoMCBO`."""

from mcbo_jax.methods.auto import review
from mcbo_jax.methods.auto.method import AutoMCBO, design, schedule, setting
from mcbo_jax.methods.auto.state import AutoState
from mcbo_jax.methods.context import Context, Facts
from mcbo_jax.methods.tuning import Front, Traits, traits_of
from mcbo_jax.xla.compiler import Effort


@traits_of.register
def _traits(method: AutoMCBO, facts: Facts) -> Traits:
    parts, n, d = design(method, facts), facts.n_agents, facts.n_variables
    held = 3 * n + parts.n_archive + parts.n_recent + parts.n_samples
    return Traits(
        proposals=n,
        kept_rows=held + n,
        working_rows=3 * held + 3 * n,
        other_floats=2 * parts.n_swarms * d * (d if parts.full_covariance else 1),
        gradients=parts.n_descending,
        effort=Effort.QUICK if n <= 512 else Effort.FRUGAL,
        confines=True,
        explores=True,
        averages=True,
        review=schedule(method) if type(method).tell is AutoMCBO.tell else None,
        front=_front,
    )


def _front(method: AutoMCBO, state: AutoState, context: Context) -> Front:
    return review.front(setting(method, context, state.weights is not None), state)
