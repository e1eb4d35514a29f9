"""What the engine knows about `MCBO`."""

import math

import jax
import jax.numpy as jnp
import numpy as np

from mcbo_jax.methods.context import Context, Facts
from mcbo_jax.methods.mcbo.method import MCBO, MCBOState, n_movers
from mcbo_jax.methods.mcbo.options import Annealed, Smoothed
from mcbo_jax.methods.settings import traced_part, unchecked_replace
from mcbo_jax.methods.tuning import Front, Traits, specialized, traits_of
from mcbo_jax.xla.compiler import Effort
from mcbo_jax.xla.tracing import PyTree, is_traced


@traits_of.register
def _traits(method: MCBO, facts: Facts) -> Traits:
    n = facts.n_agents
    if method.batch_size is not None and method.batch_size > n:
        raise ValueError(
            f"batch_size = {method.batch_size} is above n_agents = {n}. Pass a smaller batch, or more agents."
        )
    entries = n * ((method.batch_size or n) + 4 * facts.n_variables)
    return Traits(
        n_movers(method, n),
        kept_rows=2 * n,
        working_rows=8 * n,
        cpu_width=min(max(2**18 // entries, 1), 32),
        effort=Effort.SERIAL if n <= 512 else Effort.FULL,
        confines=type(method).ask is MCBO.ask or method.penalty is not None,
        averages=method.acceptance == "always",  # which keeps no lucky draw
        built_in=MCBO,
        front=_front,
    )


def _front(method: MCBO, state: MCBOState, _: Context) -> Front:
    rounding = 1e-5 * jnp.abs(state.agents.f).max(axis=0)  # such as cos(pi / 2) in float32
    return Front(
        state.agents, state.weights, method.scalarization is None and (state.lowest < -rounding).any()
    )


@specialized.register
def _specialized(method: MCBO, facts: Facts) -> MCBO:
    def floats(*shape: int) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(shape, facts.dtype)

    n, step = n_movers(method, facts.n_agents), jax.ShapeDtypeStruct((), np.int32)
    rows, vector, schedule = floats(n, facts.n_variables), floats(facts.n_objectives), (floats(), step)
    forms = {  # what each function returns, and then what it takes
        **dict.fromkeys(["alpha", "lam", "sigma", "width", "temperature"], schedule),
        "noise": (rows, rows, rows),
        "acceptance": (jax.ShapeDtypeStruct((n,), bool), floats(n), floats(n), step),
        "scalarization": (floats(), vector, vector),
    }

    def with_traces(settings: PyTree) -> PyTree:
        parts = {name: part for name in forms if callable(part := getattr(settings, name, None))}
        return unchecked_replace(
            settings, **{k: traced_part(k, part, *forms[k]) for k, part in parts.items()}
        )

    method = with_traces(method)
    if isinstance(method.acceptance, Smoothed | Annealed):
        method = unchecked_replace(method, acceptance=with_traces(method.acceptance))
    return unchecked_replace(method, p=None) if not is_traced(method.p) and method.p == math.inf else method
