"""The paper's mean-field model: a nonlinear Fokker-Planck equation, for m = 2 and d = 1 or 2."""

from mcbo_jax.meanfield.evolution import History, Solution, solve

__all__ = ["History", "Solution", "solve"]
