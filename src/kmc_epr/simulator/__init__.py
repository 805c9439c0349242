"""Samples the operator product exactly, by thinning or by rejection-free selection."""
