"""Judges each step by its bias: a summary and a question go in, and a plain record comes out."""
