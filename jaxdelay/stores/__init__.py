"""Where a job's result is kept: in memory, or in a Zarr store that can be resumed."""
