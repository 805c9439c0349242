"""Reads lattice states from SPPARKS dump and sites files, and from .npy arrays."""
