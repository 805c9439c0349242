"""From traces to estimates with confidence intervals."""
