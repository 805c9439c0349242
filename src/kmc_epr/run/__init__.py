"""Runs a job into its store, by our simulator or by the user's program."""
