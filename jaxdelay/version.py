"""The version of the package, and of the formats it stores."""

__version__ = "0.1.0"

# One number covers model files, results, sweep stores and fits.
FORMAT_VERSION = 1
