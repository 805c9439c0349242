"""Runs jobs and keeps what they measure, in memory or in Zarr stores."""
