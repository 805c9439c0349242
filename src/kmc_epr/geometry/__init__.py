"""Lattices as data, their boundaries, and their division into coloured cells."""
