"""Run options, the checks made once before compiling, and the pure single-path `solve`."""
