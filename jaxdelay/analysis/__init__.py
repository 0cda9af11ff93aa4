"""Equilibria, stability, invasion and convergence."""
