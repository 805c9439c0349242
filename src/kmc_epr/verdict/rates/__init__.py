"""The search for the largest Δt that keeps an entropy rate within a limit."""
