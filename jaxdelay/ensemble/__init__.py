"""What to compute over many paths and points: designs, statistics and kernels."""
