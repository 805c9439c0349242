"""`kmc-epr compare`: the verdict on runs that the user already has, a folder for each set-up."""

import logging
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from kmc_epr.base.errors import KmcEprError
from kmc_epr.base.machine import core_count
from kmc_epr.methods.observables import ALL
from kmc_epr.present.advice.answers import advice_on
from kmc_epr.present.report.settings import ReportSettings
from kmc_epr.present.report.writing import write_report
from kmc_epr.results.aggregate import aggregate
from kmc_epr.results.output import save_summary
from kmc_epr.results.program_source import ProgramSource, SetUpRuns
from kmc_epr.snapshots.folders import Folder, read_folder
from kmc_epr.study.criterion import Criterion, OwnProgram
from kmc_epr.study.names import COMPARED, FOLDER, Label

log = logging.getLogger(__name__)

RESULTS = Path("results", COMPARED)


def _names(paths: Sequence[Path]) -> list[str]:
    """Their own names, or their paths if two have the same."""
    names = [path.absolute().name for path in paths]
    return names if len(set(names)) == len(names) else list(map(str, paths))


def _refuse_shared_runs(folders: Sequence[Folder]) -> None:
    """A copy of the reference would agree with it, whatever its set-up does."""
    reference, *others = folders
    changing = (run for run in reference.runs() if run.has_events)
    known = {hash(run.content): run.name for run in changing}
    for run in (run for folder in others for run in folder.runs()):
        if original := known.get(hash(run.content)):
            raise KmcEprError(f"{run.name} is the same run as {original}, of the reference")


def _caveats(reference: Folder, others: dict[str, Folder]) -> list[str]:
    lines = []
    if reference.sector and not reference.sector.startswith("no"):
        lines.append(f"The reference has `sector {reference.sector}`, and so an error of its own.")
    for name, folder in others.items():
        if reference.physics and folder.physics and folder.physics != reference.physics:
            own = [line for line in folder.physics if line not in reference.physics]
            lacked = [line for line in reference.physics if line not in folder.physics]
            how = f"has `{own[0]}`" if own else f"lacks `{lacked[0]}`" if lacked else "differs"
            lines.append(
                f"Warning: `{name}` {how}, unlike the reference; that is no splitting error."
            )
    return lines


def compare(
    reference: Path, folders: list[Path], study: Path | None, json: bool, **flags: Any
) -> None:
    paths = [reference, *folders]
    if len({path.resolve() for path in paths}) < len(paths):
        raise KmcEprError("a folder is given twice; the first is the reference")
    if (RESULTS / "jobs.csv").exists():
        raise KmcEprError(f"{RESULTS} holds a study's results; move them away")
    unsplit, *read = every = [read_folder(path, study) for path in paths]
    _refuse_shared_runs(every)
    others = dict(zip(_names(folders), read, strict=True))
    commands = {name: f"sector {f.sector}" if f.sector else "" for name, f in others.items()}
    program = OwnProgram(caveats=_caveats(unsplit, others), folders=commands)
    asked = {name: value for name, value in flags.items() if value is not None}
    criterion = Criterion(observable=[ALL]).changed(**asked).model_copy(update={"program": program})
    setups = [
        SetUpRuns(name, f"`{name}`", {FOLDER: name}, folder.runs, unsplit.runs)
        for name, folder in others.items()
    ]
    axes: dict[str, list[Label]] = {FOLDER: [*others]}
    summary = aggregate(ProgramSource(COMPARED, COMPARED, axes, setups, criterion))
    advice = advice_on(summary, None)  # which refuses a wrong name before anything is written
    print(advice.to_json() if json else advice, flush=True)

    RESULTS.mkdir(parents=True, exist_ok=True)
    save_summary(summary, RESULTS)
    counts = [f"# {folder.path}: {folder.count:,} runs\n" for folder in every]
    settings = ReportSettings(resolved="".join(["# The first is the reference.\n", *counts]))
    for warning in write_report(RESULTS, [], settings, core_count()).warnings:
        log.warning(warning)
    if not json:
        print(f"\nThe report is {RESULTS / 'report.html'}")
