"""Model text to Model: parsing, checks and lowering. Nothing here evaluates text as code."""
