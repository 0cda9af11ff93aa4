"""A model as LaTeX: names, then boxes of mathematics, expressions and tables."""
