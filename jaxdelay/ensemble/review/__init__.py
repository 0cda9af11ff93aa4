"""Looking back on a run: a few paths are run again, to find what went wrong and why."""
