"""Lattices as data, their division into coloured cells, and the order in which colours run."""
