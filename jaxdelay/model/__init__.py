"""A model: the `Definition` that the package works with, and the `Model` users hold."""
