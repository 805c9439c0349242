"""Tells how many grains or domains are left in a box that is smaller than the user's."""

import pandas as pd

from kmc_epr.methods.observables import ENERGY
from kmc_epr.present.advice import checks as c
from kmc_epr.study.criterion import Criterion
from kmc_epr.study.point import Point

FEWEST_GRAINS = 100  # fewer meet their own images, and no longer grow as in a large box


def grains_left(checks: pd.DataFrame, criterion: Criterion) -> float | None:
    """The number in the unsplit runs at their end, if it is so few that the box limits them."""
    if not (criterion.script and criterion.script.sites):
        return None
    last = checks[checks[c.IS_LAST]].drop_duplicates("quantity").set_index("quantity")[c.SERIAL]
    lattice = Point.from_json(checks["point"].iloc[0]).lattice
    if "grain_size" in last:
        count = lattice.sites / last["grain_size"]
    else:
        # A line of bonds meets a wall once in so many. Heat adds walls, and so domains.
        width = lattice.unit_cell.coordination / max(last[ENERGY], 1e-9)
        count = lattice.sites / width**lattice.dimension
    return max(count, 1.0) if count < FEWEST_GRAINS else None
