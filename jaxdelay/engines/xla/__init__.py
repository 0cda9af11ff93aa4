"""The engine that leaves the loop to XLA, on a CPU, a GPU or a TPU."""
