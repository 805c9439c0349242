"""Reads, checks and measures a study's snapshots, for all that `kmc-epr analyze` says."""

import resource
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from kmc_epr.base.errors import KmcEprError
from kmc_epr.execution.sampling import observer_of_all
from kmc_epr.formats.evidence import Evidence
from kmc_epr.formats.frame_sample import FrameSample
from kmc_epr.formats.pieces import FileSet, find_file_sets
from kmc_epr.formats.reading import Reader
from kmc_epr.kernels.grid import grid_for
from kmc_epr.methods.registry import DEFAULT_METHOD, surveyors, watchers
from kmc_epr.snapshots.audit import audit, doubts_of_a_sweep, first_of_each
from kmc_epr.snapshots.conservation import check_conservation, state_counts
from kmc_epr.snapshots.results import Record, Results, after_burn_in
from kmc_epr.snapshots.runs import Measured, find_runs
from kmc_epr.snapshots.variants import ColumnChecks, Variants
from kmc_epr.splitting.schemes import SERIAL
from kmc_epr.study.loading import load_study
from kmc_epr.study.plan import Plan, plan_study

KEPT_BYTES = 2**27  # of frames, for a surveyor
MOST_ROWS_IN_VAIN = 2**22  # a file that will be refused is read on, to say how far the fault goes
TRANSIENT = "the study is transient, so these are means over all the snapshots, with no burn-in"
NO_TIMES = "some snapshots carry no time, so their burn-in is found automatically"


class Analysis(NamedTuple):
    frames_read: int
    frames_used: int
    runs: list[Record]  # each one's name, and its frames that were read and used
    columns: list[str]  # those that the values were read from
    confirmed: list[str]
    unchecked: list[str]
    contradictions: list[str]  # that --force has passed
    warnings: list[str]
    coefficients: list[Record]
    true_rates: list[Record]


def _plan(path: Path, warnings: list[str]) -> Plan:
    """Plans the study's splittings, with the methods that frames alone can serve, and no start."""
    study = load_study(path).study
    if not (schemes := [name for name in study.sweep.scheme if name != SERIAL.name]):
        raise KmcEprError("sweep.scheme: the serial process has no error to measure; add another")
    run: dict[str, Any] = {"start": "random", "start_shares": None}
    if study.run.is_transient:
        warnings.append(TRANSIENT)
        run |= {"regime": "stationary", "burn_in": 0}
    overrides = {
        "methods": [DEFAULT_METHOD, *(method.name for method in surveyors(study.methods))],
        "sweep": {"scheme": schemes},
        "run": run,
        "report": dict.fromkeys(study.report.model_fields_set),
    }
    plan = plan_study(load_study(path, overrides))
    if "shape" in plan.axes:
        raise KmcEprError("lattice.shape: snapshots have one shape; give only theirs")
    if len({plan.model.state_count(planned.point.parameters) for planned in plan.points}) > 1:
        raise KmcEprError("model.states: snapshots have one number of states; give only theirs")
    return plan


def _allow_many_open_files() -> None:
    """The pieces of a dump are read side by side, and there may be thousands."""
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    with suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))


class _Measurer:
    """Checks and measures one frame at a time, for each set-up of the study."""

    def __init__(self, plan: Plan, reader: Reader, force: bool) -> None:
        self._reader, self._force, self.variants = reader, force, Variants(plan)
        self.sample = FrameSample(KEPT_BYTES if surveyors(plan.loaded.study.methods) else 0)
        self._observers = [
            (grid_for(system), observer_of_all(watchers([DEFAULT_METHOD], system.rates), system))
            for system in (planned.point.system() for planned in plan.points[:: len(plan.steps)])
        ]

    def measure(self, file_set: FileSet) -> list[Measured]:
        frames, checks, evidence = [], ColumnChecks(self.variants), Evidence(self._force)
        for number, snapshot in enumerate(self._reader.snapshots(file_set, evidence), start=1):
            checks.check(snapshot)
            if checks.have_failed and not self._force:
                if number * snapshot.states.size > MOST_ROWS_IN_VAIN:
                    break
                continue
            frame = Measured(snapshot, file_set.name, evidence, self.sample.add(snapshot.states))
            frame.counts = state_counts(snapshot.states, self.variants.model)
            for grid, observe in self._observers:
                samples = observe(grid.pack(snapshot.states)[None])
                frame.by_set_up.append({name: x for name, x in samples.items() if x.ndim == 1})
            frames.append(frame)
        checks.conclude(str(file_set.name), evidence)
        return frames


def analyse(
    study: Path, files: list[Path], values: Sequence[int] | None, column: str | None, force: bool
) -> Analysis:
    warnings: list[str] = []
    plan = _plan(study, warnings)
    settings, point, steps = plan.loaded.study, plan.points[0].point, len(plan.steps)
    count, values = plan.model.state_count(point.parameters), values or settings.run.start_values
    reader = Reader(point.lattice, count, values, plan.model.has_labels, column)
    measurer = _Measurer(plan, reader, force)
    _allow_many_open_files()
    by_file = list(filter(None, map(measurer.measure, find_file_sets(files, point.lattice))))
    if not by_file:
        raise KmcEprError("the files hold no whole frame")

    runs, variants = find_runs(by_file, warnings), measurer.variants
    check_conservation(runs, variants, between_files := Evidence(force))
    evidence = [*(frames[0].evidence for frames in by_file), between_files]
    confirmed, unchecked = audit(runs, variants, evidence)
    served = [
        set_up
        for set_up, planned in enumerate(plan.points[::steps])
        if force or variants.fits(planned.coordinates)
    ]

    if settings.run.burn_in and any(frame.time is None for run in runs for frame in run.frames):
        warnings.append(NO_TIMES)
    warnings += first_of_each([found.doubts for found in evidence])
    warnings += doubts_of_a_sweep(variants, force)
    kept = [after_burn_in(run.frames, settings.run.burn_in, served[0]) for run in runs]
    if not any(kept):
        raise KmcEprError("run.burn_in: every snapshot is earlier than this; lower it")
    sample = measurer.sample.by_number
    states = [sample[frame.number] for run in kept for frame in run if frame.number in sample]
    if surveyors(settings.methods) and not states:
        raise KmcEprError("run.burn_in: it leaves too few of so many snapshots; give only the last")
    results = Results(list(filter(None, kept)), states, warnings)
    for set_up in served:
        results.add(set_up, plan.points[set_up * steps :][:steps])
    return Analysis(
        sum(map(len, by_file)),
        sum(map(len, kept)),
        [
            {"name": run.name, "frames_read": len(run.frames), "frames_used": len(used)}
            for run, used in zip(runs, kept, strict=True)
        ],
        sorted({frame.column for frames in by_file for frame in frames if frame.column}),
        confirmed,
        unchecked,
        first_of_each([found.contradictions for found in evidence]),
        list(dict.fromkeys(warnings)),
        results.coefficients,
        results.true_rates,
    )
