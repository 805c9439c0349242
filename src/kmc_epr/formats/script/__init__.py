"""Reads SPPARKS's input scripts, for the built-in simulator and for the user's own binary."""
