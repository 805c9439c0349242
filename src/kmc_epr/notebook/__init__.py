"""The Python API beyond `simulate`: a whole sweep, its advice and its figures."""
