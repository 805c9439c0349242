"""`kmc-epr compare`: the verdict on runs that the user already has, a folder for each set-up."""

import logging
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from kmc_epr.base.errors import KmcEprError
from kmc_epr.base.machine import core_count
from kmc_epr.report.answers import advice_on
from kmc_epr.report.settings import ReportSettings
from kmc_epr.report.writing import write_report
from kmc_epr.snapshots.folders import check_against, read_folder
from kmc_epr.study.criterion import Criterion, OwnProgram
from kmc_epr.study.names import COMPARED, FOLDER, Label
from kmc_epr.summary.aggregate import aggregate
from kmc_epr.summary.output import save_summary
from kmc_epr.summary.ownership import check_output, new_output
from kmc_epr.summary.program_source import ProgramSource, SetUpRuns

log = logging.getLogger(__name__)


def _names(paths: Sequence[Path]) -> list[str]:
    """Their own names, or their paths if two have the same."""
    names = [path.absolute().name for path in paths]
    return names if len(set(names)) == len(names) else list(map(str, paths))


def compare(
    reference: Path,
    folders: list[Path],
    study: Path | None,
    time: str | None,
    file: str | None,
    output: Path,
    json: bool,
    **flags: Any,
) -> None:
    paths = [reference, *folders]
    if len({path.resolve() for path in paths}) < len(paths):
        raise KmcEprError("a folder is given twice; the first is the reference")
    check_output(output)
    unsplit, *read = every = [read_folder(path, study, time, file) for path in paths]
    for folder in read:
        check_against(unsplit, folder)
    others = dict(zip(_names(folders), read, strict=True))
    commands = {name: f"sector {f.sector}" if f.sector else "" for name, f in others.items()}
    caveats = []
    if unsplit.sector and not unsplit.sector.startswith("no"):
        caveats.append(f"The reference has `sector {unsplit.sector}`, and so an error of its own.")
    asked = {name: value for name, value in flags.items() if value is not None}
    program = OwnProgram(caveats=caveats, folders=commands)
    criterion = Criterion().changed(**asked).model_copy(update={"program": program})
    setups = [
        SetUpRuns(name, f"`{name}`", {FOLDER: name}, folder.runs.copy, unsplit.runs.copy)
        for name, folder in others.items()
    ]
    axes: dict[str, list[Label]] = {FOLDER: [*others]}
    summary = aggregate(ProgramSource(COMPARED, COMPARED, axes, setups, criterion))
    advice = advice_on(summary, None)  # which refuses a wrong name before anything is written
    print(advice.to_json() if json else advice, flush=True)

    counts = [f"# {folder.path}: {len(folder.runs):,} runs\n" for folder in every]
    resolved = "".join(["# The first is the reference.\n", *counts])
    settings = ReportSettings(resolved=resolved, folder=str(output))
    with new_output(output) as staged:
        save_summary(summary, staged)
        for warning in write_report(staged, settings, core_count()).warnings:
            log.warning(warning)
    if not json:
        print(f"\nThe report is {output / 'report.html'}")
