"""From a study and its snapshot files to all that `kmc-epr analyze` says."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from kmc_epr.base.errors import KmcEprError
from kmc_epr.formats.evidence import Evidence
from kmc_epr.formats.frame_sample import FrameSample
from kmc_epr.formats.reading import Reader
from kmc_epr.formats.site_values import StateValues
from kmc_epr.methods.registry import DEFAULT_METHOD, surveyors
from kmc_epr.results.rows import Setting
from kmc_epr.snapshots.audit import Audit, audit
from kmc_epr.snapshots.conservation import check_conservation
from kmc_epr.snapshots.measuring import measure_files
from kmc_epr.snapshots.results import after_burn_in, coefficients, record, true_rates
from kmc_epr.snapshots.runs import Measured, Run, find_runs, repeated_runs
from kmc_epr.snapshots.variants import Variants
from kmc_epr.splitting.schemes import SERIAL
from kmc_epr.splitting.symmetry import Symmetry
from kmc_epr.study.loading import load_study
from kmc_epr.study.plan import Plan, plan_study

KEPT_BYTES = 2**27  # of frames, for a surveyor
TRANSIENT = "the study is transient, so these are means over all the snapshots, with no burn-in"
NO_TIMES = "some snapshots carry no time, so their burn-in is found automatically"
OWN_LAW = (
    "this splitting has a stationary law of its own, so its true rates hold only for snapshots "
    "that were made with the same cells, scheme and Δt"
)
AT_ODDS = (
    "the runs disagree by more than their own scatter allows, so each counts as one sample. They "
    "have not settled, or are not of one model; analyze each alone to compare them"
)


@dataclass
class Analysis:
    frames_read: int
    runs: list[dict[str, Any]]  # each one's name, and its frames that were read and used
    columns: list[str]  # those that the values were read from
    audit: Audit
    warnings: list[str]
    coefficients: list[dict[str, Any]] = field(default_factory=list)
    true_rates: list[dict[str, Any]] = field(default_factory=list)

    @property
    def frames_used(self) -> int:
        return sum(run["frames_used"] for run in self.runs)


def _plan(path: Path, warnings: list[str]) -> Plan:
    """The study's splittings, with the methods that frames alone can serve, and no start."""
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
    if len({planned.point.rates().state_count for planned in plan.points[:: len(plan.steps)]}) > 1:
        raise KmcEprError("model.states: snapshots have one number of states; give only theirs")
    return plan


def _without_repeats(runs: list[Run], warnings: list[str]) -> list[Run]:
    for repeat, original in list(repeated_runs(runs)):
        warnings.append(f"{repeat.name} repeats frames of {original.name}, and is left out")
        runs = [run for run in runs if run is not repeat]
    for lone in (run.frames for run in runs if not run.is_one_history):
        if alike := len(lone) - len({frame.digest for frame in lone}):
            warnings.append(
                f"{alike} file(s) of one frame hold the same states as another; if they are "
                "copies, the intervals are too narrow"
            )
    return runs


def _add_rows(
    analysis: Analysis,
    plan: Plan,
    served: list[int],
    kept: list[list[Measured]],
    sample: FrameSample,
) -> None:
    """For the `served` set-ups, each of which is a point for each of the study's steps."""
    steps, numbers = len(plan.steps), [frame.number for run in kept for frame in run]
    states = [sample.by_number[number] for number in numbers if number in sample.by_number]
    if surveyors(plan.loaded.study.methods) and not states:
        raise KmcEprError("run.burn_in: it leaves too few of so many snapshots; give only the last")
    for index in served:
        points = plan.points[index * steps : (index + 1) * steps]
        settings = [Setting(own.point.dt, own.facts) for own in points]
        rows, are_at_odds = coefficients(kept, index, settings[0])
        analysis.coefficients += [record(points[0], row, with_dt=False) for row in rows]
        if are_at_odds:
            analysis.warnings.append(AT_ODDS)
        for planned, setting in zip(points, settings, strict=True):
            rates = true_rates(planned, states, rows, setting)
            analysis.true_rates += [record(planned, row, with_dt=True) for row in rates]
            if rates and Symmetry.SAME_LAW not in planned.facts.symmetries:
                analysis.warnings.append(OWN_LAW)


def analyse(
    study: Path, files: list[Path], values: Sequence[int] | None, column: str | None, force: bool
) -> Analysis:
    warnings: list[str] = []
    plan = _plan(study, warnings)
    settings, set_ups, variants = plan.loaded.study, plan.points[:: len(plan.steps)], Variants(plan)
    count = set_ups[0].point.rates().state_count
    states = StateValues(count, values or settings.run.start_values, plan.model.has_labels)
    sample = FrameSample(KEPT_BYTES if surveyors(settings.methods) else 0)
    reader = Reader(variants.lattice, states, column)
    if not (by_file := measure_files(files, reader, set_ups, variants, sample, force)):
        raise KmcEprError("the files hold no whole frame")

    runs = _without_repeats(find_runs(by_file), warnings)
    check_conservation(runs, variants, between_files := Evidence(force))
    findings = audit(runs, variants, [*(own[0].evidence for own in by_file), between_files], force)
    served = [index for index, planned in enumerate(set_ups) if force or variants.fits(planned)]

    burn_in = settings.run.burn_in
    if burn_in and any(frame.time is None for run in runs for frame in run.frames):
        warnings.append(NO_TIMES)
    kept = [after_burn_in(run.frames, burn_in, served[0]) for run in runs]
    if not any(kept):
        raise KmcEprError("run.burn_in: every snapshot is earlier than this; lower it")
    analysis = Analysis(
        frames_read=sum(map(len, by_file)),
        runs=[
            {"name": run.name, "frames_read": len(run.frames), "frames_used": len(own)}
            for run, own in zip(runs, kept, strict=True)
        ],
        columns=sorted({frame.column for own in by_file for frame in own if frame.column}),
        audit=findings,
        warnings=warnings + findings.doubts,
    )
    _add_rows(analysis, plan, served, list(filter(None, kept)), sample)
    analysis.warnings = list(dict.fromkeys(analysis.warnings))
    return analysis
