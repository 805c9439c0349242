import importlib
import os
import sys

import pytest

# Tests run side by side, so BLAS threads would only compete.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


@pytest.fixture
def thin_slabs(monkeypatch):
    """Rejection-free selection divides even the smallest lattice into lanes."""
    for name, value in (("THINNEST_SLAB", 1), ("DRAWS_PER_SLAB", 1e-9), ("FEWEST_SHARED_SLOTS", 0)):
        monkeypatch.setattr(f"kmc_epr.simulator.tuning.{name}", value)


@pytest.fixture
def import_from(monkeypatch):
    """Imports a module from a folder, as a user's program would, for one test only."""
    names = []

    def imported(folder, name):
        monkeypatch.syspath_prepend(folder)
        names.append(name)
        return importlib.import_module(name)

    yield imported
    for name in names:
        del sys.modules[name]
