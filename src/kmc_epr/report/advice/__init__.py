"""Which scheme, decomposition and Δt to run, for a given tolerance."""
