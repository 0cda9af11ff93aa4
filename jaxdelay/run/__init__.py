"""Run options, the checks made before compiling, and the pure single-path `solve`."""
