"""Many paths and many points: tiles over cores, devices and Dask workers."""
