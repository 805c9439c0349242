"""The schemes, and the system that a model, a partition and a scheme make together."""
