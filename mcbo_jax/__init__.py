"""Multi-objective consensus-based optimization in JAX."""

import importlib
from types import ModuleType
from typing import TYPE_CHECKING

from mcbo_jax.core.types import Points
from mcbo_jax.engine.result import Result, Status
from mcbo_jax.engine.sweep_result import Sweep
from mcbo_jax.gradients.implicit import diagnose
from mcbo_jax.methods.auto.method import AutoMCBO
from mcbo_jax.methods.base import Method
from mcbo_jax.methods.context import Context
from mcbo_jax.methods.mcbo.method import MCBO
from mcbo_jax.methods.mcbo.options import Annealed, Repulsion, Smoothed
from mcbo_jax.model.choice import Choice
from mcbo_jax.model.evaluation import Evaluation
from mcbo_jax.model.problem import Problem
from mcbo_jax.model.variables import Integer, Permutation, Real
from mcbo_jax.solve.consensus import consensus
from mcbo_jax.solve.minimize import minimize
from mcbo_jax.solve.solver import Solver
from mcbo_jax.solve.sweep import sweep
from mcbo_jax.storage.files import load, save

if TYPE_CHECKING:
    from mcbo_jax import decide, interop, meanfield, metrics, plot, problems

__version__ = "0.1.0"
__all__ = [
    "MCBO",
    "Annealed",
    "AutoMCBO",
    "Choice",
    "Context",
    "Evaluation",
    "Integer",
    "Method",
    "Permutation",
    "Points",
    "Problem",
    "Real",
    "Repulsion",
    "Result",
    "Smoothed",
    "Solver",
    "Status",
    "Sweep",
    "consensus",
    "decide",
    "diagnose",
    "interop",
    "load",
    "meanfield",
    "metrics",
    "minimize",
    "plot",
    "problems",
    "save",
    "sweep",
]


def __getattr__(name: str) -> ModuleType:
    """Import the public modules on first use, to keep start-up short."""
    if name in __all__:
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
