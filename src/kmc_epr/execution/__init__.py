"""Runs jobs, into memory or into stores."""
