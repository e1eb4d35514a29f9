"""Derivatives of a result, through the optimality conditions of its points. Private."""
