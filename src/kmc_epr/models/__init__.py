"""Lattice models: how they are written, and the rate tables that they become."""
