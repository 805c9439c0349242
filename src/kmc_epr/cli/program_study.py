"""Writes the study of `init --from SCRIPT --program PATH`, sized by a trial run."""

import os
from contextlib import suppress
from math import ceil
from pathlib import Path
from typing import Any

from kmc_epr.base.amounts import MINUTE, duration
from kmc_epr.base.errors import KmcEprError
from kmc_epr.base.home import expanded
from kmc_epr.formats.run_table import EVENTS, STEPS_TAKEN
from kmc_epr.formats.script.stepping import Stepping
from kmc_epr.methods.observables import ALL
from kmc_epr.programs.inputs import find_executable, split_words
from kmc_epr.programs.loading import check_launcher
from kmc_epr.programs.plan import LAUNCH_SECONDS
from kmc_epr.programs.program import Splitting
from kmc_epr.programs.schema import SMALL_STEP, SpparksSection
from kmc_epr.programs.spparks import ROWS, Spparks
from kmc_epr.run.trial import LONGEST_SECONDS, TrialRun, trial
from kmc_epr.study.names import SPPARKS
from kmc_epr.study.writing import (
    SCATTER,
    SEEDS,
    STEP_FACTORS,
    chain_keys,
    printable,
    study_text,
    tidy,
)

Keys = dict[str, Any]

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
    section = SpparksSection.model_validate(model)
    return Spparks(section, model.get("variables", {}), None, _locate)


def _own_step(stepping: Stepping) -> tuple[str, float]:
    """The study's key and value for the script's step, or for its first if it has several."""
    key, step = next(filter(None, stepping.steps), ("nstop", 1.0))
    return "dt" if key == "tstop" else key, step


def _first_trial(model: Keys, splitting: Splitting) -> tuple[TrialRun, Splitting]:
    """It is made on one rank, unless the box seems too large for that."""
    program, alone = _program(model), splitting._replace(ranks=1)
    try:
        return trial(program, alone), alone
    except KmcEprError:
        if splitting != alone:
            with suppress(KmcEprError):
                return trial(program, splitting), splitting
        raise


def _tried(model: Keys, wanted: Splitting, remarks: list[str]) -> TrialRun:
    """Makes the trial, and adds to the model's keys what that shows to be needed."""
    found, splitting = _first_trial(model, wanted)
    if splitting.ranks > 1:
        model["reference"] = SMALL_STEP
        remarks.append("It fails on one rank, so the reference is a much smaller step.")
    if not found.table or not set(found.table.observables) <= {EVENTS, *GRAIN_COLUMNS}:
        return found
    has_grains = found.table.observables != [EVENTS]
    for names in [["energy"]] if has_grains else [["energy", "cluster"], ["energy"]]:
        with suppress(KmcEprError):
            found = trial(_program(model | {"diagnostics": names}), splitting)
            model["diagnostics"] = names
            remarks.append(
                f"It prints {'no energy' if has_grains else f'only {EVENTS}'}, so the study adds "
                f"{' and '.join(f'`diag_style {name}`' for name in names)}; delete "
                "model.diagnostics if you do not want that."
            )
            break
    return found


def _share_done(found: TrialRun, program: Spparks) -> float | None:
    """Some applications set their own run time, so the script may not tell."""
    if found.is_whole:
        return 1.0
    reached = found.table.duration if found.table else 0
    return reached / program.duration if 0 < reached < program.duration else None


def _steps(step: float, key: str, stepping: Stepping, steps_per_run: float) -> list[float]:
    def is_allowed(factor: float) -> bool:
        if stepping.is_off_lattice:
            return factor == 1
        if factor < 1:
            return not stepping.has_whole_sweeps or (key == "nstop" and step * factor % 1 == 0)
        return factor == 1 or not steps_per_run < FEWEST_STEPS * factor

    return [tidy(step * factor) for factor in filter(is_allowed, STEP_FACTORS)]


def _rows(found: TrialRun, program: Spparks, share: float | None) -> Keys:
    """The time between rows. The script's own numbers are the rounder."""
    if not (found.table and found.table.duration):
        return {}
    length = found.table.duration / (share or 1)
    if 0 < program.duration < 1.1 * length:  # steps may overshoot it
        return {"sample_every": tidy(program.duration / ROWS)}
    return {"sample_every": tidy(length / ROWS, 3 if share else 1)}


def _cost_lines(found: TrialRun, program: Spparks, share: float | None, total: float) -> list[str]:
    about = "about" if share else "over"
    one = duration(found.seconds / (share or 1))
    lines = [] if found.is_whole else [f"The trial was stopped after {LONGEST_SECONDS:g} s."]
    lines.append(
        f"One run takes {about} {one} of one core, and the first round {about} {duration(total)}."
    )
    if total > LONG_ROUND or not found.is_whole:
        how = "make its run time or box a variable (`variable t index 100`, `run $t`), and add"
        name = "t"
        if names := program.settable_variables:
            how, name = f"set one of its variables ({', '.join(names[:8])}), by adding", "NAME"
        lines.append(f"For a shorter run or a smaller box, {how} `--var {name} VALUE` to `init`.")
    return lines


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
    model |= {"variables": variables} if variables else {}
    program, remarks = _program(model), [f"From {printable(script.name)}, by your own program."]
    stepping = program.stepping
    if not (ranks or launcher) and stepping.ranks > 1:
        raise KmcEprError(
            f"the script's `processors` is for {stepping.ranks} ranks. To study their sectors, "
            "give an MPI build and --launcher 'mpirun -np {ranks}', or leave out --program for the "
            "built-in simulator. --ranks 1 studies the wider sectors of one rank instead"
        )
    ranks = sorted(set(ranks or [stepping.ranks]))
    if ranks[0] < 1:
        raise KmcEprError(f"--ranks: {ranks[0]} is not 1 or more")
    check_launcher(launcher, ranks[-1], "--launcher")
    key, step = _own_step(stepping)
    found = _tried(model, Splitting(ranks[0], key, step), remarks)
    if not any(stepping.steps):
        remarks.append("The script has no sectors; the study shows what `sector yes` would do.")
    elif not stepping.step:
        remarks.append("Its runs differ in their `sector` commands; the study gives all the same.")
    if stepping.is_off_lattice:
        remarks.append("Off the lattice SPPARKS's clock ignores the step, so no other is studied.")

    share = _share_done(found, program)
    taken = found.table.count(STEPS_TAKEN) / (share or 1) if found.table else 0
    steps = _steps(step, key, stepping, taken / len(stepping.durations) or float("inf"))
    seconds = found.seconds / (share or 1)
    each = [seconds + LAUNCH_SECONDS * (count > 1) for count in ranks for _ in steps]
    chains = chain_keys(per_chain := len(SEEDS) * (seconds + sum(each)))
    model |= {"script": _relative(script.absolute(), folder), "program": _relative(path, folder)}
    model |= {"seconds": tidy(seconds, 2), "memory_mb": 100 * ceil(found.memory_mb / 100)}
    report = {"observable": ALL, "within": "1%", "scatter": SCATTER}
    report |= {"current_step": tidy(step)} if stepping.step else {}
    settings = {
        "name": name,
        "model": model,
        "sweep": {"ranks": ranks, key: steps, "seed": SEEDS},
        "run": chains | _rows(found, program, share),
        "report": report | {"remark": " ".join(remarks)},
    }
    seen = program.caveats(ranks)
    if found.table:
        seen += [f"It compares {', '.join(found.table.observables)}.", *found.table.warnings]
    unused = [f"The script does not use --var {name}." for name in program.unused_variables]
    cost = _cost_lines(found, program, share, chains["chains"] * per_chain)
    return study_text(settings, COMMENTS), [*remarks, *seen, *unused, *cost]
