"""Measures a study's observables on each frame of dumps, as a table for each run."""

import logging
from dataclasses import replace
from pathlib import Path

import numpy as np

from kmc_epr.base.errors import KmcEprError
from kmc_epr.formats.evidence import Evidence
from kmc_epr.formats.frame_sample import FrameSample
from kmc_epr.formats.pieces import find_file_sets
from kmc_epr.formats.run_table import RunTable
from kmc_epr.methods.protocol import Quantity
from kmc_epr.methods.registry import watchers
from kmc_epr.snapshots.audit import first_of_each
from kmc_epr.snapshots.conservation import check_conservation
from kmc_epr.snapshots.measuring import Measurer, reader_for
from kmc_epr.snapshots.runs import Measured, Run, series_of, split_at_restarts
from kmc_epr.snapshots.set_ups import DIGEST_BYTES, RunSketch
from kmc_epr.study.loading import load_study
from kmc_epr.study.plan import plan_study

log = logging.getLogger(__name__)

VARIETY_OF_A_FRAME = 2  # a whole lattice is less likely to match by chance than one number


def _refuse_contradictions(evidence: Evidence, study: Path) -> None:
    for problem in evidence.contradictions.values():
        raise KmcEprError(f"{problem}.\nMend {study}, so that it describes these runs.")


def _runs(by_file: list[list[Measured]]) -> list[Run]:
    """A file of several frames is a run, and files of one frame are sorted into runs."""
    runs = [frames for frames in by_file if len(frames) > 1]
    for series in series_of(by_file):
        # Frames that all have one number are the ends of as many runs.
        are_ends = len({frame.step for frame in series}) == 1 and series[0].step is not None
        runs += [[frame] for frame in series] if are_ends else [series]
    short, long = min(runs, key=len), max(runs, key=len)
    if len(short) == 1 < len(long):
        raise KmcEprError(
            f"{short[0].file} has a single frame, but the run of {long[0].file} has {len(long)}. "
            "It is a start, a frame of another run, or truncated; move it out of the folder"
        )
    return [Run(frames) for frames in sorted(runs, key=lambda frames: frames[0].number)]


def _table(run: Run, quantities: list[Quantity]) -> RunTable:
    for frame in run.frames:
        if frame.time is None:
            raise KmcEprError(
                f"{frame.where}: the frame has no time, so it cannot be compared with other runs; "
                "SPPARKS's `dump text` and `dump sites` write one"
            )
    rows = [[f.time, *(f.by_set_up[0][q.trace][0] for q in quantities)] for f in run.frames]
    return RunTable.of(run.name, [(["time", *(q.name for q in quantities)], np.array(rows, float))])


def _sketch(run: Run, table: RunTable) -> RunSketch:
    rows = b"".join(frame.digest[:DIGEST_BYTES] for frame in run.frames)
    variety = VARIETY_OF_A_FRAME * (len(run.distinct) - 1) if len(run.frames) > 1 else 1
    return replace(RunSketch.of(table), rows=rows, variety=variety)


def measure_dumps(paths: list[Path], study: Path) -> tuple[list[RunTable], list[RunSketch]]:
    plan = plan_study(load_study(study, {"run": {"start": "random", "start_shares": None}}))
    system = plan.points[0].point.system()  # no parameter or splitting changes an observable
    # With `force` the contradictions are only noted, to be refused in words that fit here.
    measurer = Measurer(plan, reader_for(plan), [system], [], FrameSample(0), force=True)
    by_file = []
    for file_set in find_file_sets(paths, system.lattice):
        if not (frames := measurer.measure(file_set)):
            raise KmcEprError(f"{file_set.name} is truncated: it holds no whole frame")
        _refuse_contradictions(frames[0].evidence, study)
        by_file.append(frames)
    runs, between = _runs(by_file), Evidence(force=True)
    histories = [Run(part) for run in runs for part in split_at_restarts(run.frames, False)]
    check_conservation(histories, measurer.variants, between)
    _refuse_contradictions(between, study)
    for doubt in first_of_each(
        [*(frames[0].evidence.doubts for frames in by_file), between.doubts]
    ):
        log.warning(doubt)
    quantities = [q for group in watchers((), system) for q in group.quantities()]
    tables = [_table(run, quantities) for run in runs]
    return tables, list(map(_sketch, runs, tables))
