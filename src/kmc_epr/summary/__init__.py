"""Turns stores into one dataset of estimates with their intervals."""
