"""Likelihoods of data under a model, and their maximisation."""
