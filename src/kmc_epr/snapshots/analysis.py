"""Reads, checks and measures a study's snapshots, for all that `kmc-epr analyze` says."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from kmc_epr.base.errors import KmcEprError
from kmc_epr.formats.evidence import Evidence
from kmc_epr.formats.file_kinds import Kind, kind_of
from kmc_epr.formats.frame_sample import FrameSample
from kmc_epr.formats.pieces import find_file_sets
from kmc_epr.lattice.schemes import SCHEMES, SERIAL
from kmc_epr.methods.registry import DEFAULT_METHOD, surveyors
from kmc_epr.snapshots.audit import audit, doubts_of_a_sweep, first_of_each
from kmc_epr.snapshots.conservation import check_conservation
from kmc_epr.snapshots.measuring import Measurer, reader_for
from kmc_epr.snapshots.results import Record, Results, after_burn_in
from kmc_epr.snapshots.runs import Run, find_runs
from kmc_epr.snapshots.steps import different_steps
from kmc_epr.study.loading import load_study
from kmc_epr.study.plan import Plan, plan_study

KEPT_BYTES = 2**27  # of frames, for a surveyor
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
    unserved = [SERIAL.name, *(name for name, scheme in SCHEMES.items() if scheme.runs_one)]
    if not (schemes := [name for name in study.sweep.scheme if name not in unserved]):
        raise KmcEprError(
            f"sweep.scheme: {' and '.join(unserved)} have no error that snapshots can show; "
            "add another"
        )
    run: dict[str, Any] = {"start": "random", "start_shares": None, "max_chains": None}
    if study.run.is_transient:
        warnings.append(TRANSIENT)
        run |= {"regime": "stationary", "burn_in": 0}
    overrides = {
        "methods": [DEFAULT_METHOD, *(method.name for method in surveyors(study.methods))],
        "sweep": {"scheme": schemes},
        "run": run,
        "observables": None,
        "report": dict.fromkeys(study.report.model_fields_set),
    }
    return plan_study(load_study(path, overrides))


def _without_logs(files: list[Path], warnings: list[str]) -> list[Path]:
    logs = [path for path in files if kind_of(path) == Kind.LOG]
    if not logs:
        return files
    problem = (
        f"{logs[0]} is a SPPARKS log, which holds no snapshots. `kmc-epr compare` reads folders of "
        "logs; `analyze` needs the files of a `dump` command"
    )
    if len(logs) == len(files):
        raise KmcEprError(problem)
    warnings.append(f"{problem}. {len(logs)} log(s) are skipped")
    return [path for path in files if path not in logs]


def _check_steps(runs: list[Run], force: bool, warnings: list[str]) -> list[str]:
    """Returns the contradiction that --force has passed, if any."""
    times = {  # a file may hold several runs, so each is named by its first frame
        f"the run from {run.frames[0].where}": np.array([frame.time for frame in run.frames])
        for run in runs
        if run.is_one_history and all(frame.time is not None for frame in run.frames)
    }
    found = different_steps(times)
    if not found:
        return []
    problem = f"{found.problem}. Each step has a law of its own, so analyze the runs of each apart"
    if not found.is_certain:
        warnings.append(problem)
        return []
    if not force:
        raise KmcEprError(f"{problem}, or pool them all the same with --force.")
    return [problem]


def analyse(
    study: Path, files: list[Path], values: Sequence[int] | None, column: str | None, force: bool
) -> Analysis:
    warnings: list[str] = []
    files = _without_logs(files, warnings)
    plan = _plan(study, warnings)
    settings, point, steps = plan.loaded.study, plan.points[0].point, len(plan.steps)
    systems = [planned.point.system() for planned in plan.points[::steps]]
    sample = FrameSample(KEPT_BYTES if surveyors(settings.methods) else 0)
    reader = reader_for(plan, values, column)
    measurer = Measurer(plan, reader, systems, [DEFAULT_METHOD], sample, force)
    file_sets = find_file_sets(files, point.lattice)
    by_file = list(filter(None, map(measurer.measure, file_sets)))
    if not by_file:
        raise KmcEprError("the files hold no whole frame")

    runs, variants = find_runs(by_file, warnings), measurer.variants
    pooled_by_force = _check_steps(runs, force, warnings)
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
    sampled = sample.by_number
    states = [sampled[frame.number] for run in kept for frame in run if frame.number in sampled]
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
        first_of_each([found.contradictions for found in evidence]) + pooled_by_force,
        list(dict.fromkeys(warnings)),
        results.coefficients,
        results.true_rates,
    )
