"""The figures, drawn from a summary dataset alone."""
