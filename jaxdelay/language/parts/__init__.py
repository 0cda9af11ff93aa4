"""The tables [events], [jumps], [regimes] and [flows], of files and of Python."""
