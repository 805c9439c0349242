"""What every Numba kernel shares: options, machine operations, random numbers, memory layout."""
