"""From a fit to an answer: posteriors, forecasts and comparisons of models."""
