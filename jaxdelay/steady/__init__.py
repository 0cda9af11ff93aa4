"""Steady states: scales, conserved totals, equilibria, and what grows near them.

Everything here runs on the host in float64, on batches: arrays have the points on their
first axis. No answer depends on the units of a state or of time.
"""
