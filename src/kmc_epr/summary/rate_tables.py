"""A custom model's rate tables, kept with its results so that advice never runs its file."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from kmc_epr.base.errors import KmcEprError
from kmc_epr.models.loading import load_model
from kmc_epr.models.tabled import TabledRates
from kmc_epr.run.layout import versions
from kmc_epr.run.store import load_arrays, write_store
from kmc_epr.simulator.rate_tables import Channels
from kmc_epr.simulator.rates import Conserved
from kmc_epr.simulator.system import System
from kmc_epr.study.point import Point

SCALARS = ("hop_owner", "site_block", "unconstrained", "complete", "sites_interact")


def save_tables(folder: Path, point: Point, conserved: Conserved) -> None:
    tables = point.system().tables
    attributes = {name: np.array(getattr(tables, name)).item() for name in SCALARS}
    attributes |= {"states": tables.states, "conserved": conserved}
    write_store(folder / point.tables_store, tables.channels._asdict(), versions() | attributes)


def rebuild_system(folder: Path | None, point: Point) -> tuple[System, Conserved] | None:
    """Returns a point's system from these results, or None if they do not tell its rates."""
    if point.kind != "custom":
        try:
            return point.system(), load_model(point.kind).conserved
        except KmcEprError:  # from a release with other tables
            return None
    if not folder or not (folder / point.tables_store).exists():
        return None
    arrays, attributes = load_arrays(folder / point.tables_store)
    tables = TabledRates(
        states=tuple(attributes["states"]),
        lattice=point.lattice.miniature,
        channels=Channels(**arrays),
        **{name: attributes[name] for name in SCALARS},
    )
    return replace(point, planned_rates=tables).system(), Conserved(*attributes["conserved"])
