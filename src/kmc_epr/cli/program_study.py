"""Writes the study of `init --from SCRIPT --program PATH`, sized by a trial run."""

import os
import resource
import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from math import ceil
from pathlib import Path
from typing import NamedTuple

from kmc_epr.base.amounts import MINUTE, duration
from kmc_epr.base.errors import KmcEprError
from kmc_epr.base.machine import expanded
from kmc_epr.formats.run_table import EVENTS, STEPS_TAKEN, RunTable
from kmc_epr.formats.script.applications import Keys
from kmc_epr.formats.script.stepping import Sector, Stepping
from kmc_epr.formats.spparks_log import read_log
from kmc_epr.methods.observables import ALL
from kmc_epr.run.program_run import Refused, run_once, table_of
from kmc_epr.study import writing
from kmc_epr.study.names import SPPARKS
from kmc_epr.study.planning import check_launcher
from kmc_epr.study.programs.inputs import find_executable, split_words
from kmc_epr.study.programs.plan import LAUNCH_SECONDS
from kmc_epr.study.programs.program import Launch, Splitting
from kmc_epr.study.programs.schema import SMALL_STEP, SpparksSection
from kmc_epr.study.programs.spparks import ROWS, Spparks
from kmc_epr.study.writing import tidy

LONGEST_SECONDS = 15.0
TRIAL_ROWS = 40  # so that a run that is cut short has shown its pace
LOG = "log.spparks"  # it echoes the commands, and is written row by row even without a terminal


class TrialRun(NamedTuple):
    table: RunTable | None  # None if it was stopped before its first row
    seconds: float  # of one core, for a whole run
    memory_mb: float
    share: float  # of a whole run that it made
    was_stopped: bool

    @property
    def is_lower_bound(self) -> bool:
        """Whether it was stopped, and nothing tells how much of the run was left."""
        return self.was_stopped and self.share == 1


def _explained(refusal: Refused, log: str) -> KmcEprError:
    """The log echoes each command, so the one before the error is at fault."""
    lines = [line.strip() for line in log.splitlines() if not line.startswith("ERROR")]
    last = next(filter(None, lines[::-1]), "")
    if last.startswith("sector "):
        return KmcEprError(
            "its application takes no `sector` command, so it is not split, and has no splitting "
            f"error to measure ({refusal})"
        )
    return KmcEprError(f"the trial run stopped{f' after `{last[:80]}`' if last else ''}: {refusal}")


def trial(program: Spparks, splitting: Splitting) -> TrialRun:
    """Only a failure that the program does not explain leaves its folder, to be looked into."""
    launch = Launch(splitting, seed=1, every=program.duration / TRIAL_ROWS)
    folder = Path(tempfile.mkdtemp(prefix="kmc-epr-trial-"))
    ended = run_once(program, launch, folder, LONGEST_SECONDS)
    log, table, share = "", None, 1.0
    with suppress(FileNotFoundError):
        log = (ended.directory / LOG).read_text("utf-8", errors="replace")
    if ended.was_stopped:
        with suppress(KmcEprError):
            table = read_log(log, "the trial run", may_be_unfinished=True).table
        # Some applications set their own run time, so the script may not tell.
        if table and 0 < table.duration < program.duration:
            share = table.duration / program.duration
    else:
        try:
            table = table_of(ended, program, launch)
        except Refused as refusal:
            shutil.rmtree(folder)
            raise _explained(refusal, log) from None
    shutil.rmtree(folder)
    largest = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss
    memory_mb = splitting.ranks * largest / (1e6 if sys.platform == "darwin" else 1e3)
    seconds = ended.seconds * splitting.ranks / share
    return TrialRun(table, seconds, memory_mb, share, ended.was_stopped)


LONG_ROUND = 10 * MINUTE
GRAIN_COLUMNS = ("Nclust", "<N>", "<R>")  # of the cluster diagnostic
FEWEST_STEPS = 2  # in each `run`, at a step longer than the script's
COMMENTS = {
    "launcher": "for more than one rank",
    "variables": "as by -var; a list is swept",
    "diagnostics": "added to the script",
    "reference": "since the trial failed on one rank",
    "seconds": "of one run on one core, which sizes the jobs",
    "ranks": "the advised step is safe for all",
    "nstop": "around the script's own",
    "sample_every": "the time between rows; the reference prints ten times as often",
    "observable": "or some of the columns",
}


def _locate(name: str) -> Path:
    return expanded(name).absolute()


def _program(model: Keys) -> Spparks:
    return Spparks(SpparksSection.model_validate(model), model.get("variables", {}), None, _locate)


def _ranks(given: list[int] | None, launcher: str | None, stepping: Stepping) -> list[int]:
    if not (given or launcher) and stepping.ranks > 1:
        raise KmcEprError(
            f"the script's `processors` is for {stepping.ranks} ranks. To study their sectors, "
            "give an MPI build and --launcher 'mpirun -np {ranks}', or leave out --program for the "
            "built-in simulator. --ranks 1 studies the wider sectors of one rank instead"
        )
    ranks = sorted(set(given or [stepping.ranks]))
    if ranks[0] < 1:
        raise KmcEprError(f"--ranks: {ranks[0]} is not 1 or more")
    check_launcher(launcher, ranks[-1], "--launcher")
    return ranks


def _first_trial(program: Spparks, splitting: Splitting) -> tuple[TrialRun, Splitting]:
    """Tries one rank, and then the wanted number, in case the box is too large for one."""
    alone = splitting._replace(ranks=1)
    try:
        return trial(program, alone), alone
    except KmcEprError:
        if splitting != alone:
            with suppress(KmcEprError):
                return trial(program, splitting), splitting
        raise


def _tried(program: Spparks, model: Keys, wanted: Splitting, remarks: list[str]) -> TrialRun:
    """Makes the trial, and adds to the model's keys what that shows to be needed."""
    found, splitting = _first_trial(program, wanted)
    if splitting.ranks > 1:
        model["reference"] = SMALL_STEP
        remarks.append("It fails on one rank, so the reference is a much smaller step.")
    if not found.table or not set(found.table.observables) <= {EVENTS, *GRAIN_COLUMNS}:
        return found
    has_grains = found.table.observables != [EVENTS]
    for names in [["energy"]] if has_grains else [["energy", "cluster"], ["energy"]]:
        with suppress(KmcEprError):  # the application may not have this diagnostic
            found = trial(_program(model | {"diagnostics": names}), splitting)
            model["diagnostics"] = names
            remarks.append(
                f"It prints {'no energy' if has_grains else f'only {EVENTS}'}, so the study adds "
                f"{' and '.join(f'`diag_style {name}`' for name in names)}; delete "
                "model.diagnostics if you do not want that."
            )
            break
    return found


def _possible_steps(own: Sector, stepping: Stepping, found: TrialRun) -> list[float]:
    """Lists the steps around its own that SPPARKS could make in this script."""
    taken = found.table.count(STEPS_TAKEN) / found.share / len(stepping.runs) if found.table else 0

    def is_possible(factor: float) -> bool:
        if factor == 1 or stepping.is_off_lattice:
            return factor == 1
        if factor > 1:
            return not 0 < taken < FEWEST_STEPS * factor
        return not stepping.has_whole_sweeps or (own.key == "nstop" and own.step * factor % 1 == 0)

    return [tidy(own.step * factor) for factor in filter(is_possible, writing.STEP_FACTORS)]


def _row_keys(found: TrialRun, program: Spparks) -> Keys:
    """Sets the time between rows. The script's own numbers are the rounder."""
    if not (found.table and found.table.duration):
        return {}
    length = found.table.duration / found.share
    if 0 < program.duration < 1.1 * length:  # steps may overshoot it
        return {"sample_every": tidy(program.duration / ROWS)}
    return {"sample_every": tidy(length / ROWS, 1 if found.is_lower_bound else 3)}


def _findings(found: TrialRun, program: Spparks, round_seconds: float) -> Iterator[str]:
    if found.table:
        yield f"It compares {', '.join(found.table.observables)}."
        yield from found.table.warnings
    yield from (f"The script does not use --var {name}." for name in program.unused_variables)
    if found.was_stopped:
        yield f"The trial was stopped after {LONGEST_SECONDS:g} s."
    about = "over" if found.is_lower_bound else "about"
    one, first_round = (f"{about} {duration(time)}" for time in (found.seconds, round_seconds))
    yield f"One run takes {one} of one core, and the first round {first_round}."
    if round_seconds > LONG_ROUND or found.was_stopped:
        how = "make its run time or box a variable (`variable t index 100`, `run $t`), and add"
        name = "t"
        if names := program.settable_variables:
            how, name = f"set one of its variables ({', '.join(names[:8])}), by adding", "NAME"
        yield f"For a shorter run or a smaller box, {how} `--var {name} VALUE` to `init`."


def _relative(path: Path, folder: Path) -> str:
    """The dot keeps a program's name from being sought on the PATH."""
    name = os.path.relpath(path, folder)
    return str(path) if name.startswith("../..") else name if os.sep in name else f"./{name}"


def program_study(
    script: Path,
    binary: str,
    launcher: str | None,
    ranks: list[int] | None,
    variables: dict[str, str],
    name: str,
    folder: Path,
) -> tuple[str, list[str]]:
    """Returns the text of a study that will lie in `folder`, and what to tell of it."""
    path = find_executable(binary, _locate, "--program")
    model: Keys = {"kind": SPPARKS, "script": str(script), "program": str(path)}
    if launcher:
        find_executable(split_words(launcher, "--launcher")[0], _locate, "--launcher")
        model["launcher"] = launcher
    if variables:
        model["variables"] = variables
    program = _program(model)
    stepping = program.stepping
    ranks = _ranks(ranks, launcher, stepping)

    own = next((run.sector for run in stepping.runs if run.sector.is_split), Sector())
    key = "dt" if own.key == "tstop" else own.key
    has_one_step = all(run.sector.is_split and run.sector[1:] == own[1:] for run in stepping.runs)
    remarks = [f"From {writing.printable(script.name)}, by your own program."]
    found = _tried(program, model, Splitting(ranks[0], key, own.step), remarks)
    if not own.is_split:
        remarks.append("The script has no sectors; the study shows what `sector yes` would do.")
    elif not has_one_step:
        remarks.append("Its runs differ in their `sector` commands; the study gives all the same.")
    if stepping.is_off_lattice:
        remarks.append("Off the lattice SPPARKS's clock ignores the step, so no other is studied.")

    steps = _possible_steps(own, stepping, found)
    each = [found.seconds + LAUNCH_SECONDS * (count > 1) for count in ranks for _ in steps]
    chains = writing.chain_keys(per_chain := len(writing.SEEDS) * (found.seconds + sum(each)))
    model |= {"script": _relative(script.absolute(), folder), "program": _relative(path, folder)}
    model |= {"seconds": tidy(found.seconds, 2), "memory_mb": 100 * ceil(found.memory_mb / 100)}
    report = {"observable": ALL, "within": "1%", "scatter": writing.SCATTER}
    if has_one_step:
        report["current_step"] = tidy(own.step)
    settings = {
        "name": name,
        "model": model,
        "sweep": {"ranks": ranks, key: steps, "seed": writing.SEEDS},
        "run": chains | _row_keys(found, program),
        "report": report | {"remark": " ".join(remarks)},
    }
    findings = _findings(found, program, chains["chains"] * per_chain)
    return writing.study_text(settings, COMMENTS), [*remarks, *program.caveats(ranks), *findings]
