"""Writes the study of `init --from SCRIPT --program PATH`, sized by trial runs."""

import os
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from math import ceil
from pathlib import Path

import numpy as np

from kmc_epr.base.amounts import MINUTE, duration
from kmc_epr.base.errors import KmcEprError
from kmc_epr.base.machine import expanded
from kmc_epr.cli import sizing
from kmc_epr.cli.sizing import Extent, Request, Trial
from kmc_epr.cli.trials import TrialRun, trial_run
from kmc_epr.formats.run_table import CLUSTERS, EVENTS, STEPS_TAKEN
from kmc_epr.formats.script.applications import Keys
from kmc_epr.formats.script.box import Box, Layout
from kmc_epr.formats.script.reductions import why_no_stand_in
from kmc_epr.formats.script.stepping import Sector, Stepping
from kmc_epr.formats.script.walk import Script
from kmc_epr.methods.observables import ALL
from kmc_epr.study import writing
from kmc_epr.study.names import SPPARKS
from kmc_epr.study.planning import check_launcher
from kmc_epr.study.programs.inputs import find_executable, split_words
from kmc_epr.study.programs.plan import launch_seconds
from kmc_epr.study.programs.program import Splitting
from kmc_epr.study.programs.schema import SMALL_STEP, SUBDOMAIN, ProgramRunSection, SpparksSection
from kmc_epr.study.programs.spparks import ROWS, Spparks
from kmc_epr.study.writing import tidy

SHORTEST_WAIT, LONGEST_WAIT = 1.0, 15.0  # for one trial, in seconds
TRIALS_SHARE = 0.025  # of the budget, for one trial
ROWS_OF_A_LONG_TRIAL = 40  # so that one which is stopped has shown its pace
GRAIN_COLUMNS = (CLUSTERS, "<N>", "<R>")  # of the cluster diagnostic
FEWEST_STEPS = 2  # in each `run`, at a step longer than the script's
COMMENTS = {
    "launcher": "for more than one rank",
    "variables": "as by -var; a list is swept",
    "diagnostics": "added to the script",
    "reference": "since the trial failed on one rank",
    "box": "one rank's part, on one rank, stands in for the whole",
    "width": "its sectors are narrowed to this",
    "seconds": "of one run on one core, as the trials took",
    "lower_bounds": "since the trial was stopped",
    "ranks": "of the real run; the advised step is safe for all",
    "nstop": "around the script's own",
    "time": "in place of the script's end",
    "sample_every": "the time between rows; the reference prints ten times as often",
    "observable": "or some of the columns",
}


def _locate(name: str) -> Path:
    return expanded(name).absolute()


def _box_keys(extent: Extent) -> Keys:
    keys = {"box": extent.box and SUBDOMAIN, "width": extent.width}
    return {key: value for key, value in keys.items() if value}


@dataclass
class ProgramTrials:
    """Makes each trial once, and adds up their time."""

    model: Keys  # the study's keys so far
    ranks: list[int]
    request: Request
    present: Splitting  # on the ranks that the trials have
    spent: float = 0.0
    _made: dict[tuple[Extent, Splitting, bool], TrialRun] = field(default_factory=dict)

    def program(self, extent: Extent) -> Spparks:
        model = SpparksSection.model_validate(self.model | _box_keys(extent))
        run, variables = ProgramRunSection(time=extent.time), self.model.get("variables", {})
        return Spparks(model, variables, run, self.ranks, _locate)

    def run(self, extent: Extent, how: Splitting, is_reference: bool = False) -> TrialRun:
        if (key := (extent, how, is_reference)) not in self._made:
            launch = (program := self.program(extent)).launch(how, 1, is_reference)
            if not (extent.time or is_reference or program.can_be_shortened):
                launch = launch._replace(every=program.duration / ROWS_OF_A_LONG_TRIAL)
            wait = TRIALS_SHARE * self.request.core_minutes * MINUTE
            self._made[key] = trial_run(program, launch, np.clip(wait, SHORTEST_WAIT, LONGEST_WAIT))
            self.spent += self._made[key].seconds
        return self._made[key]

    def with_keys(self, **keys: object) -> None:
        self.model, self._made = self.model | keys, {}

    def seconds(self, extent: Extent, how: Splitting, is_reference: bool = False) -> float | None:
        """Gives None for a set-up that the program refuses, or where runs are too long to try."""
        if not self.run(extent, self.present).was_stopped:
            with suppress(KmcEprError):
                return self.run(extent, how, is_reference).whole_seconds
        return None

    def reference_seconds(self, extent: Extent) -> float | None:
        smallest = self.present._replace(step=self.present.step * writing.STEP_FACTORS[0])
        references = self.program(extent).references(smallest)
        return next(filter(None, (self.seconds(extent, how, True) for how in references)), None)

    def with_launches(self, extent: Extent, seconds: float) -> float:
        """What one step takes on all the numbers of ranks."""
        return sum(seconds + launch_seconds(count) for count in ([1] if extent.box else self.ranks))

    def __call__(self, extent: Extent) -> Trial:
        found = self.run(extent, self.present)
        split = self.with_launches(extent, found.whole_seconds)
        seconds = (2 * split + (self.reference_seconds(extent) or found.whole_seconds)) / 3
        if not (table := found.table) or found.is_lower_bound:
            return Trial(seconds, is_lower_bound=True)
        steps = table.count(STEPS_TAKEN) / found.share
        return Trial(seconds, steps, sizing.grains_at_end(table.values([CLUSTERS])[:, 0]))


def _find_ranks_that_run(trials: ProgramTrials, extent: Extent) -> Iterator[str]:
    """Tries one rank, and then the wanted number, in case the box is too large for one."""
    try:
        trials.run(extent, trials.present)
    except KmcEprError as on_one_rank:
        if extent.box or trials.ranks[0] == 1:
            raise
        trials.present = trials.present._replace(ranks=trials.ranks[0])
        trials.with_keys(reference=SMALL_STEP)
        try:
            trials.run(extent, trials.present)
        except KmcEprError:
            raise on_one_rank from None
        yield "It fails on one rank, so the reference is a much smaller step."


def _add_diagnostics(trials: ProgramTrials, extent: Extent) -> Iterator[str]:
    table = trials.run(extent, trials.present).table
    if not table or not set(table.observables) <= {EVENTS, *GRAIN_COLUMNS}:
        return
    has_grains = table.observables != [EVENTS]
    for names in [["energy"]] if has_grains else [["energy", "cluster"], ["energy"]]:
        with suppress(KmcEprError):  # the application may not have this diagnostic
            trials.with_keys(diagnostics=names)
            trials.run(extent, trials.present)
            yield (
                f"It prints {'no energy' if has_grains else f'only {EVENTS}'}, so the study adds "
                f"{' and '.join(f'`diag_style {name}`' for name in names)}; delete "
                "model.diagnostics if you do not want that."
            )
            return
    del trials.model["diagnostics"]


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


def _cost_keys(trials: ProgramTrials, extent: Extent, steps: list[float]) -> Keys:
    found = trials.run(extent, trials.present)
    timed = {step: trials.seconds(extent, trials.present._replace(step=step)) for step in steps}
    keys = {
        "seconds": tidy(found.whole_seconds, 2),
        "step_seconds": {step: tidy(seconds, 2) for step, seconds in timed.items() if seconds},
        "reference_seconds": tidy(trials.reference_seconds(extent) or 0, 2),
        "memory_mb": 100 * ceil(found.memory_mb / 100),
        "lower_bounds": found.is_lower_bound,
    }
    return {key: value for key, value in keys.items() if value}


def _findings(found: TrialRun, program: Spparks, round_seconds: float) -> Iterator[str]:
    if found.table:
        yield f"It compares {', '.join(found.table.observables)}."
        yield from found.table.warnings
    yield from (f"The script does not use --var {name}." for name in program.unused_variables)
    if found.was_stopped:
        yield f"The trial was stopped after {duration(found.seconds)}."
    about = "over" if found.is_lower_bound else "about"
    one, first_round = (
        f"{about} {duration(time)}" for time in (found.whole_seconds, round_seconds)
    )
    yield f"One run takes {one} of one core, and the first round {first_round}."


def _relative(path: Path, folder: Path) -> str:
    """The dot keeps a program's name from being sought on the PATH."""
    name = os.path.relpath(path, folder)
    return str(path) if name.startswith("../..") else name if os.sep in name else f"./{name}"


def _choices(
    script: Script, stepping: Stepping, ranks: list[int], launcher: str | None, request: Request
) -> list[Extent]:
    if ranks[0] < 1:
        raise KmcEprError(f"--ranks: {ranks[0]} is not 1 or more")
    whole = Layout.of(box, stepping, ranks) if (box := Box.of(script)) else None
    if whole:
        whole.refuse_thin_sectors()
    if launcher or request.is_whole:
        check_launcher(launcher, ranks[-1], "--launcher")
    if extents := sizing.extents_of(
        script, stepping, whole, request, bool(launcher) or ranks == [1]
    ):
        return extents
    raise KmcEprError(
        f"no smaller box can stand in for the script's: {why_no_stand_in(script)}.\nSo to study "
        f"the sectors of {ranks[-1]} ranks, give an MPI build and --launcher 'mpirun -np "
        "{ranks}', perhaps on a cluster. --ranks 1 studies the wider sectors of one rank instead, "
        "and `kmc-epr seams` looks at a dump of the real run"
    )


def program_study(
    script: Script, binary: str, launcher: str | None, request: Request, name: str, folder: Path
) -> tuple[str, list[str]]:
    """Returns the text of a study that will lie in `folder`, and what to tell of it."""
    path, stepping = find_executable(binary, _locate, "--program"), Stepping(script)
    model: Keys = {"kind": SPPARKS, "script": str(script.path), "program": str(path)}
    if launcher:
        find_executable(split_words(launcher, "--launcher")[0], _locate, "--launcher")
        model["launcher"] = launcher
    if script.variables:
        model["variables"] = script.variables
    ranks = sorted(set(request.ranks or [stepping.ranks]))
    extents = _choices(script, stepping, ranks, launcher, request)

    own = next((run.sector for run in stepping.runs if run.sector.is_split), Sector())
    key = "dt" if own.key == "tstop" else own.key
    has_one_step = all(run.sector.is_split and run.sector[1:] == own[1:] for run in stepping.runs)
    trials = ProgramTrials(model, ranks, request, Splitting(1, key, own.step))
    remarks = [f"From {writing.printable(script.path.name)}, by your own program."]
    remarks += [*_find_ranks_that_run(trials, extents[-1]), *_add_diagnostics(trials, extents[-1])]
    if not own.is_split:
        remarks.append("The script has no sectors; the study shows what `sector yes` would do.")
    elif not has_one_step:
        remarks.append("Its runs differ in their `sector` commands; the study gives all the same.")
    if stepping.is_off_lattice:
        remarks.append("Off the lattice SPPARKS's clock ignores the step, so no other is studied.")

    extent = sizing.best_affordable(extents, request, trials)
    program, found = trials.program(extent), trials.run(extent, trials.present)
    steps = _possible_steps(own, program.stepping, found)
    costs = _cost_keys(trials, extent, steps)
    each = [costs.get("step_seconds", {}).get(step, costs["seconds"]) for step in steps]
    per_chain = costs.get("reference_seconds") or costs["seconds"]
    per_chain += sum(trials.with_launches(extent, seconds) for seconds in each)
    run = writing.run_keys(per_chain * len(writing.SEEDS), request.core_minutes, trials.spent)
    round_seconds = run["chains"] * per_chain * len(writing.SEEDS)
    is_too_dear = found.is_lower_bound or round_seconds > request.core_minutes * MINUTE
    remarks += sizing.remarks_on(extent, script, stepping.duration, is_too_dear)

    paths = {
        "script": _relative(script.path.absolute(), folder),
        "program": _relative(path, folder),
    }
    report = {"observable": ALL, "within": "1%", "scatter": writing.SCATTER}
    if has_one_step:
        report["current_step"] = tidy(own.step)
    settings = {
        "name": name,
        "model": trials.model | paths | _box_keys(extent) | costs,
        "sweep": {"ranks": ranks, key: steps, "seed": writing.SEEDS},
        "run": run | ({"time": extent.time} if extent.time else {}) | _row_keys(found, program),
        "report": report | {"remark": " ".join(remarks)},
    }
    findings = _findings(found, program, round_seconds)
    return writing.study_text(settings, COMMENTS), [*remarks, *program.caveats(ranks), *findings]
