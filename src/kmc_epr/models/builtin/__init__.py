"""The built-in models, written as any user writes a model file."""
