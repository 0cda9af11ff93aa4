"""Where a job runs: its units of work, on threads, devices or a Dask cluster."""
