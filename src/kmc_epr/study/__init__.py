"""The edge: turns a study file into checked, typed jobs."""
