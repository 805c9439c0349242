"""Runs the user's program again and again, into a store of what each run printed."""

import logging
import pickle
import shutil
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from kmc_epr.base.amounts import MINUTE, duration
from kmc_epr.base.errors import KmcEprError
from kmc_epr.formats.run_table import EVENTS, RunTable, one_of_each
from kmc_epr.run.layout import SECONDS, versions
from kmc_epr.run.program_run import Crashed, Ended, Refused, failure, run_once, table_of
from kmc_epr.run.store import add_values, load_arrays, new_store, staging_path
from kmc_epr.study.programs.plan import ProgramJob
from kmc_epr.study.programs.program import Launch

# Attributes: the program's own line if it would not run, and columns that are no observables.
REFUSAL, BY_INTERVAL = "refusal", "columns_by_interval"

log = logging.getLogger(__name__)

LAST_RUN = "last"  # its folder
# Without model.timeout, a run hangs if it takes so many times what others have taken.
PATIENCE, SHORTEST_WAIT = 20, 30.0
FIRST_PATIENCE, FIRST_WAIT = 200, 5 * MINUTE  # a job's first run may be at a much smaller step


def save_runs(
    path: Path,
    runs: Sequence[RunTable],
    chains: range,
    seeds: list[int],
    attributes: dict[str, Any],
) -> None:
    """Runs with fewer rows than others are filled up with NaN."""
    columns = runs[0].columns if runs else ()
    rows = max((sum(map(len, run.parts)) for run in runs), default=0)
    values = np.full((len(runs), rows, 2 + len(columns)), np.nan)
    for own, run in zip(values, runs, strict=True):
        numbered = [np.insert(part, 0, number, axis=1) for number, part in enumerate(run.parts)]
        own[: sum(map(len, numbered))] = np.concatenate(numbered)
    warnings = one_of_each(line for run in runs for line in run.warnings)
    attributes = attributes | {"columns": list(columns), "warnings": warnings}
    attributes["time_name"] = runs[0].time_name if runs else ""
    with new_store(path, versions() | attributes) as staged:
        group = zarr.create_group(staged, zarr_format=2)
        if runs:
            add_values(group, "chain", ("chain",), np.array(chains))
            add_values(group, "seed", ("chain",), np.array(seeds))
            add_values(group, "rows", ("chain",), np.array([run.length for run in runs]))
            add_values(group, "part", ("chain", "row"), values[..., 0])
            add_values(group, "time", ("chain", "row"), values[..., 1])
            add_values(group, "value", ("chain", "row", "column"), values[..., 2:])


def stored_runs(paths: Sequence[Path]) -> list[RunTable]:
    """They come by their numbers, so that set-ups with more runs begin with the same seeds."""
    numbered = []
    for path in paths:
        arrays, attributes = load_arrays(path)
        columns = tuple(attributes["columns"])
        time_name, warnings = attributes["time_name"], attributes["warnings"]
        names = ("chain", "seed", "rows", "part", "time", "value")
        for chain, seed, length, part, time, value in zip(*(arrays[n] for n in names), strict=True):
            rows = np.column_stack([time, value])[~np.isnan(time)]
            parts = np.split(rows, 1 + np.flatnonzero(np.diff(part[: len(rows)])))
            name = f"the run with seed {seed} in {path}"
            numbered.append((chain, RunTable(name, columns, parts, length, time_name, warnings)))
    return [run for _, run in sorted(numbered, key=lambda pair: pair[0])]


def _run(job: ProgramJob, launch: Launch, folder: Path, longest: float = 0.0) -> Ended:
    """`longest` is the most that one of the job's runs has taken."""
    timeout = max(FIRST_PATIENCE * job.seconds, FIRST_WAIT)
    timeout = job.timeout or (max(PATIENCE * longest, SHORTEST_WAIT) if longest else timeout)
    ended = run_once(job.program, launch, folder, min(timeout, job.affordable_seconds))
    if ended.was_stopped and ended.seconds >= job.affordable_seconds:
        raise KmcEprError(
            f"one run takes over {duration(ended.seconds)}, so the first runs of this set-up alone "
            "would use up run.core_minutes; raise that, or shorten the runs"
        )
    return ended


def _columns_by_interval(job: ProgramJob, folder: Path) -> list[str]:
    """Finds columns such as a count since the last row, which the reference's rows would bias.

    One seed is run with its rows and with a split run's. That changes no other column's last value.
    """
    lasts, plain = [], job.launch(0)._replace(is_exact=False, overshoot=0)
    for launch in (plain, plain._replace(every=job.program.every)):
        table = table_of(_run(job, launch, folder), job.program, launch)
        lasts.append(table.values(table.observables)[-1])
    differs = ~np.isclose(lasts[0], lasts[1], rtol=1e-5, atol=0, equal_nan=True)
    names = [name for name, is_other in zip(table.observables, differs, strict=True) if is_other]
    return [] if EVENTS in names else names  # then the seed does not fix the run


def _runs(job: ProgramJob, work: Path) -> list[tuple[RunTable, float]]:
    """Each comes with its seconds, and is kept as it ends, so that no failure loses another."""
    runs, longest = list[tuple[RunTable, float]](), 0.0
    for chain in job.chains:
        if (kept := work / f"{chain}.pickle").exists():
            runs.append(pickle.loads(kept.read_bytes()))
            continue
        ended = _run(job, launch := job.launch(chain), work / LAST_RUN, longest)
        try:
            table = table_of(ended, job.program, launch)
        except Refused as refusal:
            if runs:  # it has run with other seeds, and to leave this one out would bias them
                raise failure(ended, f"the run with seed {launch.seed} failed: {refusal}") from None
            raise
        runs.append((table, ended.core_seconds))
        if table.columns != (first := runs[0][0]).columns:
            raise failure(ended, f"{table.name} printed other columns than {first.name}")
        (fresh := work / "fresh").write_bytes(pickle.dumps(runs[-1]))
        fresh.replace(kept)
        longest = max(longest, ended.seconds)
    return runs


def _way_round(job: ProgramJob) -> list[str]:
    if not job.is_reference:
        return [
            "If the program fails only at this step or these ranks, take them out of the sweep."
        ]
    if job.program.sector_word and not job.splitting.is_split:
        return ["If the box is too large for one rank, set `model.reference: small_step`."]
    return []


def run_program_job(job: ProgramJob, path: Path) -> None:
    work, launch = staging_path(path).with_suffix(".runs"), job.launch(job.chains.start)
    attributes: dict[str, Any] = {"job": job.name, "command": job.program.command(launch)}
    attributes |= {"seed": job.seed, **launch.splitting._asdict()}
    log.info("the first run: %s", attributes["command"])
    try:
        runs = _runs(job, work)
    except Refused as refusal:
        runs, attributes[REFUSAL] = [], str(refusal)
        log.info("the program refuses this set-up: %s", refusal)
    except OSError:
        shutil.rmtree(work / LAST_RUN, ignore_errors=True)  # it may be what has filled the disk
        raise
    except Crashed as error:
        raise KmcEprError("\n".join([str(error), *_way_round(job)])) from None
    attributes[SECONDS] = sum(seconds for _, seconds in runs)
    if runs and job.chains.start == 0 and launch.every != job.program.every:
        attributes[BY_INTERVAL] = _columns_by_interval(job, work / LAST_RUN)
    seeds = [job.launch(chain).seed for chain in job.chains]
    save_runs(path, [table for table, _ in runs], job.chains, seeds, attributes)
    shutil.rmtree(work)
    log.info("done: %d runs", len(runs))
