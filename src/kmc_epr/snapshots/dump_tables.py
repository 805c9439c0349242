"""Measures a study's observables on each frame of dumps, as a table for each run."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from kmc_epr.base.errors import KmcEprError
from kmc_epr.formats.dumps import find_file_sets
from kmc_epr.formats.placement import Evidence
from kmc_epr.formats.run_table import RunTable
from kmc_epr.methods.protocol import Quantity
from kmc_epr.methods.registry import watchers
from kmc_epr.snapshots.measuring import Measurer, check_steps
from kmc_epr.snapshots.runs import Run, find_repeats, find_runs, histories, name_of
from kmc_epr.study.loading import load_study
from kmc_epr.study.plan import plan_study


def _table(run: Run, quantities: list[Quantity]) -> RunTable:
    for frame in run:
        if frame.time is None:
            raise KmcEprError(
                f"{frame.where}: the frame has no time, so it cannot be compared with other runs; "
                "SPPARKS's `dump text` and `dump sites` write one"
            )
    rows = [[f.time, *(f.by_system[0][q.trace][0] for q in quantities)] for f in run]
    headings = ["time", *(quantity.name for quantity in quantities)]
    return RunTable.of(name_of(run), [(headings, np.array(rows, float))])


def measure_dumps(paths: list[Path], study: Path, evidence: Evidence) -> list[RunTable]:
    plan = plan_study(load_study(study, {"run": {"start": "random", "start_shares": None}}))
    system = plan.points[0].point.system()  # no splitting changes an observable
    way_on = f"Mend {study}, so that it describes these runs."
    measurer, by_file = Measurer(plan, [system], replace(evidence, way_on=way_on)), []
    for file_set in find_file_sets(paths, system.lattice.sites):
        if not (frames := measurer.measure(file_set)):
            raise KmcEprError(f"{file_set.name} is truncated: it holds no whole frame")
        by_file.append(frames)
    runs = find_runs(by_file)
    short, long = min(runs, key=len), max(runs, key=len)
    if len(short) == 1 < len(long):
        raise KmcEprError(
            f"{short[0].file} has a single frame, but the run of {long[0].file} has {len(long)}. "
            "It is a start, a frame of another run, or truncated; move it out of the folder"
        )
    for copy, original in find_repeats(runs):
        raise KmcEprError(f"{name_of(copy)} is the same run as {name_of(original)}; remove one")
    measurer.check_conservation(histories(runs))
    check_steps([histories([run])[0] for run in runs], evidence)  # later stages may differ
    quantities = [q for group in watchers((), system) for q in group.quantities()]
    return [_table(run, quantities) for run in runs]
