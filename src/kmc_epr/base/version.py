"""The versions that are written into every store."""

__version__ = "0.4.0"

# The layout of trace and summary stores. A change needs a migration in summary/migrations.py.
FORMAT_VERSION = 4

# Part of every job's identity: raise it when a seed no longer gives the same numbers.
NUMERICS_VERSION = 3
