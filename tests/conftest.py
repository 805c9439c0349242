import os

import pytest

# Tests run side by side, so BLAS threads would only compete.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


@pytest.fixture
def thin_slabs(monkeypatch):
    """Rejection-free selection divides even the smallest lattice into lanes."""
    for name, value in (("THINNEST_SLAB", 1), ("DRAWS_PER_SLAB", 1e-9), ("FEWEST_SHARED_SLOTS", 0)):
        monkeypatch.setattr(f"kmc_epr.simulator.tuning.{name}", value)
