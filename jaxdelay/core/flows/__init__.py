"""Flows between states, as continuous amounts or as whole individuals."""
