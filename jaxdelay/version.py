"""The version of the package, and of the formats it stores."""

__version__ = "0.2.0"

# The format of model files, results, and stores that need nothing newer.
FORMAT_VERSION = 1

# The format of a sweep store that keeps some variables under other names.
STORE_VERSION = 2

# The format of a fit, which may hold its data, its states and its thresholds.
FIT_VERSION = 2
