"""Bifurcation diagrams: `job` makes one, and `overlays` simulates beside it."""
