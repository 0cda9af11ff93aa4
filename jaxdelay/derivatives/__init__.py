"""Local sensitivities by autodiff, and global ones over ranges."""
