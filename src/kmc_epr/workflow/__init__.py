"""What the rules in the top-level workflow/ call: the study behind them, and their work."""
