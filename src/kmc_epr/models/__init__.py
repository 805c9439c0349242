"""The kinds of model, and how a model file becomes rate tables."""
