"""EPR, RER and I from whole transition matrices, on small lattices."""
