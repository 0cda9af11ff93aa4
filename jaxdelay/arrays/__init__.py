"""Working with JAX's arrays: lanes, rows, meshes and settings."""
