"""Means of correlated samples, with their intervals and their status."""
