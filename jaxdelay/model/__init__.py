"""A model as the package works with it: the `Definition`."""
