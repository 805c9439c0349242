"""Reads a SPPARKS input script as text, and says what run it describes. Nothing is executed."""
