"""Reads, checks and measures a study's snapshots, for all that `kmc-epr analyze` says."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from kmc_epr.base.errors import KmcEprError
from kmc_epr.formats.dumps import ENERGY, PROPENSITY, find_file_sets
from kmc_epr.formats.files import Kind, grouped, kind_of
from kmc_epr.formats.placement import Evidence, Topic
from kmc_epr.formats.script.applications import WITHOUT_ENERGY
from kmc_epr.lattice.schemes import SCHEMES, SERIAL
from kmc_epr.methods.protocol import measurable
from kmc_epr.methods.registry import DEFAULT_METHOD, surveyors
from kmc_epr.snapshots.measuring import Measurer, check_steps
from kmc_epr.snapshots.results import Record, after_burn_in, coefficient_rows, records, true_rates
from kmc_epr.snapshots.runs import Frame, Run, find_repeats, find_runs, histories, name_of
from kmc_epr.study.lattice_plan import LatticePlan, plan_lattice
from kmc_epr.study.loading import load_study

KEPT_BYTES = 2**27  # of frames, for a surveyor
TRANSIENT = "the study is transient, so these are means over all the snapshots, with no burn-in"
NO_TIMES = "some snapshots carry no time, so their burn-in is found automatically"
APART = "Each step has a law of its own: analyze the runs of each apart, or pool them with --force."
WHAT_IT_TAKES = {
    Topic.PLACES: "that takes the columns `x y z`",
    Topic.BOX: "that takes coordinates, and box bounds that fit them",
    Topic.CONSERVED: "that takes a run of two different frames",
}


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


def _plan(path: Path, evidence: Evidence) -> LatticePlan:
    """Plans the study's splittings, with its surveyors as the only methods, and no start."""
    study = load_study(path).study
    unserved = [SERIAL.name, *(name for name, scheme in SCHEMES.items() if scheme.runs_one)]
    if not (schemes := [name for name in study.sweep.scheme if name not in unserved]):
        raise KmcEprError(
            f"sweep.scheme: {' and '.join(unserved)} have no error that snapshots can show; "
            "add another"
        )
    run: dict[str, Any] = {"start": "random", "start_shares": None, "max_chains": None}
    if study.run.is_transient:
        evidence.doubt("transient", TRANSIENT)
        run |= {"regime": "stationary", "burn_in": 0}
    overrides = {
        "methods": [method.name for method in surveyors(study.methods)],
        "sweep": {"scheme": schemes},
        "run": run,
        "observables": None,
        "report": dict.fromkeys(study.report.model_fields_set),
    }
    return plan_lattice(load_study(path, overrides))


def _without_logs(files: list[Path], evidence: Evidence) -> list[Path]:
    if logs := [path for path in files if kind_of(path) == Kind.LOG]:
        problem = (
            f"{logs[0]} is a SPPARKS log, which holds no snapshots. `kmc-epr compare` reads "
            "folders of logs; `analyze` needs the files of a `dump` command"
        )
        if len(logs) == len(files):
            raise KmcEprError(problem)
        evidence.doubt("logs", f"{problem}. {len(logs)} log(s) are skipped")
    return [path for path in files if path not in logs]


def _chains(every: list[Run], evidence: Evidence) -> list[Run]:
    """Pools the lone frames, such as the ends of many runs, and leaves out runs that are copies."""
    runs = [run for run in every if len(run) > 1]
    if lone := [run[0] for run in every if len(run) == 1]:
        runs.append(lone)
    if copies := len(lone) - len({frame.digest for frame in lone}):
        problem = f"{copies} file(s) of one frame hold the same states as another"
        evidence.doubt("copies", f"{problem}; if they are copies, the intervals are too narrow")
    for copy, original in find_repeats(runs):
        problem = f"{name_of(copy)} repeats frames of {name_of(original)}, and is left out"
        evidence.doubt(problem, problem)
        runs = [run for run in runs if run is not copy]
    return runs


def _why_unchecked(topic: Topic, frames: list[Frame], energy_tells: bool) -> str:
    if topic in WHAT_IT_TAKES:
        return WHAT_IT_TAKES[topic]
    column = ENERGY if energy_tells and topic != Topic.RATES else PROPENSITY
    if all({column, PROPENSITY} & set(frame.derived) for frame in frames):
        return "the columns agree, but these frames would fit other choices as well"
    needs = " (SPPARKS writes it only with a solver)" if column == PROPENSITY else ""
    return f"that takes the column `{column}`{needs}"


def _sentences(said: dict[str, str]) -> list[str]:
    """Joins subjects with what is said of each. Those of which the same is said share one."""
    sentences = []
    for *others, last in grouped(said, said.__getitem__):
        subjects = f"{', '.join(others)} and {last}" if others else last
        sentences.append(subjects + said[last])
    return sentences


def _audit(
    by_file: list[list[Frame]], plan: LatticePlan, has_energy: bool, evidence: Evidence
) -> tuple[list[str], list[str]]:
    """Words what the files confirm of the study, and what they leave unchecked."""
    left_out, kind = {Topic.STEPS, *evidence.contradictions}, plan.loaded.study.model.kind
    if Topic.NEIGHBOURS in left_out:  # other boundaries show as other neighbours
        left_out.add(Topic.BOUNDARIES)
    if not plan.model.conserved.particles:
        left_out.add(Topic.CONSERVED)
    confirmed: dict[str, str] = {}
    unchecked: dict[str, str] = {}
    for topic in (topic for topic in Topic if topic not in left_out):
        by = evidence.confirmed[topic]  # what confirms it, by file
        lacking = [frames[0] for frames in by_file if frames[0].file not in by]
        if by:
            where = f", in {len(by)} of {len(by_file)} files" if lacking else ""
            confirmed[topic] = f", by {' and '.join(dict.fromkeys(by.values()))}{where}"
        if lacking:
            where = f" in {len(lacking)} file(s), such as {lacking[0].file}" if by else ""
            why = _why_unchecked(topic, lacking, has_energy and kind not in WITHOUT_ENERGY)
            unchecked[topic] = f"{where}: {why}"
    if not has_energy and any(ENERGY in frames[0].derived for frames in by_file):
        unchecked["`energy`"] = f": it has no fixed meaning for the {kind} model"
    return _sentences(confirmed), _sentences(unchecked)


def analyse(
    study: Path, files: list[Path], values: Sequence[int] | None, column: str | None, force: bool
) -> Analysis:
    evidence = Evidence(force)
    files, plan = _without_logs(files, evidence), _plan(study, evidence)
    burn_in, is_surveyed = plan.loaded.study.run.burn_in, bool(surveyors(plan.loaded.study.methods))
    steps = len(plan.steps)  # each set-up has a point for each of them
    set_ups = [plan.points[first : first + steps] for first in range(0, len(plan.points), steps)]
    systems = [points[0].point.system() for points in set_ups]
    if why := measurable(systems[0].rates).why_no_leading_terms():
        raise KmcEprError(f"`analyze` cannot serve this model: {why}. Use `kmc-epr compare`.")
    kept_bytes = KEPT_BYTES if is_surveyed else 0
    measurer = Measurer(plan, systems, evidence, [DEFAULT_METHOD], kept_bytes, values, column)
    file_sets = find_file_sets(files, systems[0].lattice.sites)
    if not (by_file := list(filter(None, map(measurer.measure, file_sets)))):
        raise KmcEprError("the files hold no whole frame")

    every = histories(find_runs(by_file))
    runs = _chains(every, evidence)
    check_steps(every, replace(evidence, way_on=APART))
    measurer.check_conservation(every)

    if burn_in and any(frames[0].time is None for frames in by_file):
        evidence.doubt("no times", NO_TIMES)
    kept = [after_burn_in(run, burn_in) for run in runs]
    if not any(kept):
        raise KmcEprError("run.burn_in: every snapshot is earlier than this; lower it")
    sampled = measurer.sample.by_number
    states = [sampled[frame.number] for run in kept for frame in run if frame.number in sampled]
    if is_surveyed and not states:
        raise KmcEprError("run.burn_in: it leaves too few of so many snapshots; give only the last")
    coefficients, rates = [], []
    for system, points in enumerate(set_ups):
        rows = coefficient_rows(list(filter(None, kept)), system, points[0], evidence)
        coefficients += records(rows, points[0], with_step=False)
        for planned in points:
            rates += records(true_rates(states, planned, rows, evidence), planned, with_step=True)
    return Analysis(
        sum(map(len, by_file)),
        sum(map(len, kept)),
        [
            {"name": name_of(run), "frames_read": len(run), "frames_used": len(used)}
            for run, used in zip(runs, kept, strict=True)
        ],
        sorted({frame.column for frames in by_file for frame in frames if frame.column}),
        *_audit(by_file, plan, measurer.has_energy, evidence),
        list(evidence.contradictions.values()),
        list(evidence.doubts.values()),
        coefficients,
        rates,
    )
