"""The user's own program as the model of a study: its keys, its command, and its jobs."""
