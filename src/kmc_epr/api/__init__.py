"""What the functions of the Python API call: a sweep, one simulation, advice and figures."""
