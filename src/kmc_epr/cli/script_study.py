"""Writes the built-in simulator's study of a SPPARKS script.

Its steps and its time are those that SPPARKS really makes, which rounds a sweep's attempts down,
and overshoots the end of each run.
"""

import os
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from itertools import product
from math import ceil, floor, isclose, prod
from pathlib import Path
from statistics import fmean
from typing import NamedTuple

import numpy as np

from kmc_epr.base import limits
from kmc_epr.base.amounts import MINUTE, duration
from kmc_epr.base.errors import KmcEprError
from kmc_epr.cli import sizing
from kmc_epr.cli.simulator_trials import SimulatorTrials
from kmc_epr.cli.sizing import Extent, Request
from kmc_epr.formats.script.applications import Keys, model_keys, sweeps_per_time
from kmc_epr.formats.script.box import Layout, default_grid
from kmc_epr.formats.script.physics import CLOCK_RESOLUTION, Physics, Start
from kmc_epr.formats.script.walk import Command, Script
from kmc_epr.lattice.geometry import Lattice, shape_label
from kmc_epr.lattice.partition import Partition
from kmc_epr.methods.observables import ALL
from kmc_epr.methods.registry import comparing
from kmc_epr.models.loading import load_model
from kmc_epr.study import writing
from kmc_epr.study.programs.spparks import original_keys
from kmc_epr.study.writing import STEP_FACTORS, tidy

TOLERANCE = 0.01  # the share by which a study's times and rates may differ from SPPARKS's
# A sweep's attempts in a sector are a fixed number, and ours a Poisson number. That changed the
# energy of an Ising quench by 20% with 1 site in a sector, by 2% with 4, and by nothing with 9.
FEWEST_SWEPT_SITES = 8
MOST_SHARES = 32
SAMPLES = {"dt": 20, "nstop": 10}  # under nstop, each costs a step of its own
COMMENTS = {
    "moves": "to a neighbour's state, to one of their distinct states, or to any other",
    "hop_rate": "SPPARKS's unit of time",
    "density": "exactly, where SPPARKS draws each site by itself",
    "shape": "unit cells",
    "cells": "each rank's subdomain is halved",
    "scheme": "SPPARKS's schedule",
    "nstop": "around the script's own; the step follows the propensities",
    "regime": "or stationary, for averages over a long run",
    "methods": "add expansion or boxes for the relative entropy rate",
    "observable": "or some of them, such as [energy, grain_size]",
    "script": "so that the verdict can speak of it",
    "ranks": "and their cells; the advised step is safe for all",
    "sites": "in its own box",
    "width": "of its own sectors",
    "open_axes": "in its own box; here they are periodic",
    "stats": "the time between its rows of output",
    "sweeps": "in unit time, so that nstop is dt times this",
}


def _start_keys(model: Keys, start: Start) -> tuple[Keys, Keys]:
    """Returns the keys that the start sets under `model`, and those under `run`."""
    if start.file:
        return {}, {"start": str(start.file.absolute())}
    if start.is_unique:
        return {}, {"start": "unique"}
    declared, drawn = load_model(model["kind"]), sum(len(values) for values, _ in start.shares)
    if declared.has_labels and len(start.shares) == 1:
        # With moves to a neighbour's state, one that the start lacks never appears.
        has_all_states = drawn == model["states"] or (model["moves"] != "any" and drawn > 1)
        if has_all_states:
            return {"states": drawn}, {"start": "random"}
    if drawn > MOST_SHARES:
        problem = "a start from many of the states, but not all alike, is not supported"
        raise start.command.refusal(problem)
    chances = {
        state: sum(chance / len(values) for values, chance in start.shares if state in values)
        for state in sorted({state for values, _ in start.shares for state in values})
    }
    if declared.conserved.particles:
        if len(chances) == 1:
            raise start.command.refusal("it leaves every site alike, so nothing can hop")
        return {"density": tidy(chances[2])}, {"start": "random"}
    if len(chances) == 1:
        return {}, {"start": "empty" if 1 in chances else "full"}
    return {}, {"start": "independent", "start_shares": list(map(tidy, chances.values()))}


def _lattice_keys(lattice: Lattice, model: Keys) -> Keys:
    """A study drops a periodic side of 1, and with it neighbours that a sweep's time may count.

    An open one has the same dynamics, and is kept.
    """
    cell, periodic = lattice.unit_cell, list(lattice.periodic)
    per_time = sweeps_per_time(model["kind"], model, cell.coordination)
    if cell.is_hypercubic and per_time == cell.coordination:
        periodic = [own and side > 1 for own, side in zip(periodic, lattice.shape, strict=True)]
    return {
        "kind": cell.name,
        "shape": list(lattice.shape),
        "periodic": periodic if len(set(periodic)) > 1 else periodic[0],
    }


def _layout(physics: Physics, ranks: int | None) -> Layout:
    """Refuses ranks that SPPARKS would refuse. A script without sectors gets `sector yes`."""
    box, halved, dimension = physics.box, physics.stepping.halved_axes, physics.lattice.dimension
    processors = physics.settings.get("processors")
    given = tuple(map(processors.whole, range(3))) if processors else ()
    if not (processors and any(given)):
        grid = default_grid(box.lengths, 1 if ranks is None else ranks)
    elif min(given) < 1 or prod(given[dimension:]) > 1 or prod(given) > limits.RANKS:
        raise processors.refusal(f"that is no grid of 1 to {limits.RANKS:,} ranks for this lattice")
    elif ranks not in (None, prod(given)):
        raise processors.refusal(f"that is {prod(given)} ranks, but --ranks is {ranks}")
    else:
        grid = given[:dimension]
    if (halved > dimension and physics.sector.word.isdigit()) or prod(grid[halved:]) > 1:
        raise physics.settings["sector"].refusal(
            f"SPPARKS refuses these sectors on a grid of {shape_label(grid)} ranks: all ranks "
            "must lie along the axes that are halved, as `processors` can arrange"
        )
    (layout := Layout(box.shape, box.periodic, grid, halved)).refuse_thin_sectors()
    return layout


def _partition(physics: Physics, layout: Layout) -> Partition:
    lattice = replace(physics.lattice, shape=layout.shape, periodic=layout.periodic)
    if lattice.basis > 1 and 1 in lattice.shape[: layout.halved]:
        raise KmcEprError(
            f"{lattice} is one unit cell thick, and SPPARKS's sectors cut through each of those, "
            "which a study cannot"
        )
    is_striped = layout.halved == 1 < lattice.dimension
    return Partition(lattice, "stripes" if is_striped else "sectors", layout.cells)


def _sector_sizes(partition: Partition) -> Sequence[int]:
    """Lists the numbers of sites that SPPARKS's sectors can have, in ascending order."""
    lattice = partition.lattice
    widths = [
        {floor(side / count), ceil(side / count)}
        for side, count in zip(lattice.shape, partition.cells, strict=True)
    ]
    sizes = sorted({prod(sides) * lattice.basis for sides in product(*widths)})
    if lattice.basis == 1:
        return sizes
    # Its cuts through unit cells give sizes in between, of which a sample shows the rounding.
    return range(sizes[0], sizes[-1] + 1, 1 + (sizes[-1] - sizes[0]) // 1000)


def _sweeps_made(partition: Partition, sweeps: float) -> list[float]:
    """Gives the sweeps of each size of sector in a step, once its attempts are rounded down."""
    return [floor(sweeps * size) / size for size in _sector_sizes(partition)]


def _are_fair(sweeps: list[float]) -> bool:
    """Whether all sectors move, and at nearly one speed."""
    return min(sweeps) > 0 and max(sweeps) - min(sweeps) <= 2 * TOLERANCE * max(sweeps)


def _mean_sweeps(physics: Physics, partition: Partition, sweeps: float) -> float:
    """Gives the sweeps that a step really makes, or refuses if their rounding changes the law."""
    command = physics.settings["sector" if physics.sector.is_split else "sweep"]
    made, sites = _sweeps_made(partition, sweeps), _sector_sizes(partition)[0]
    where = f"with {prod(partition.cells):,} sectors in all"
    if not max(made):
        raise command.refusal("`sweep` rounds so short a step to nothing, and SPPARKS stops")
    if not _are_fair(made):
        raise command.refusal(
            f"{where}, their sizes differ, and `sweep` rounds each one's attempts down, so some "
            f"run {1 - min(made) / max(made):.0%} slower than others; use a whole nstop"
        )
    if sites < FEWEST_SWEPT_SITES:
        raise command.refusal(
            f"{where}, some have only {sites} site(s), where the fixed number of attempts of "
            "`sweep` gives other dynamics than kinetic Monte Carlo"
        )
    return fmean(made)


def _in_whole_steps(time: float, dt: float) -> float:
    return dt * float(np.ceil(time / dt * (1 - 1e-12)))


def _clock_after(clock: float, end: float, dt: float) -> float:
    """SPPARKS adds up its steps, so ten of 0.1 fall short of 1. Among many, one more is nothing."""
    step = min(dt, end - clock)
    if end - clock > step / TOLERANCE:
        return clock + _in_whole_steps(end - clock, step)
    while clock < end:
        clock += step
    return clock


class _Outcome(NamedTuple):
    """What becomes of a script's runs at a fixed step."""

    time: float  # that they take in all
    too_short: Command | None  # a run that is shorter than the step, unless such runs hardly count


def _outcome(physics: Physics, dt: float) -> _Outcome:
    """A fixed step overshoots a run's end, and the next run begins there."""
    clock = time = time_in_short = 0.0
    short = []
    for run in physics.runs:
        clock = clock if run.reset is None else run.reset
        if (given := run.time_from(clock)) <= CLOCK_RESOLUTION * abs(clock):
            continue
        start, clock = clock, _clock_after(clock, clock + given, dt)
        time += clock - start
        if given < dt * (1 - TOLERANCE):
            short.append(run.command)
            # A solver cuts its step to such a run. A sweep cuts only its clock.
            time_in_short += dt if physics.is_swept else given
    return _Outcome(time, short[0] if time_in_short > TOLERANCE * time else None)


def _study_time(physics: Physics, dt: float, made: float) -> float:
    """Gives the time at which steps of `dt` end with SPPARKS, whose own are `made`."""
    theirs, too_short = _outcome(physics, made)
    if too_short:
        swept = "`sweep` still makes all its attempts"
        effect = swept if physics.is_swept else "the steps would differ"
        raise too_short.refusal(f"one step, of {dt:.4g}, is longer than the whole run; {effect}")
    total = sum(physics.durations)
    ours = _in_whole_steps(total, dt)  # a study overshoots too
    return total if isclose(ours, theirs, rel_tol=2 * TOLERANCE) else theirs


def _own_step(
    physics: Physics, per_time: float | None, wholes: Collection[Partition]
) -> tuple[str, float, float]:
    """Returns the study's key that sets the script's step, its value, and the study's time."""
    (_, key, step), durations = physics.sector, physics.durations
    if per_time:
        dt, sweeps = (step / per_time, step) if key == "nstop" else (step, tidy(step * per_time))
        made = [_mean_sweeps(physics, whole, sweeps) * (1 / per_time) for whole in wholes]
        return "dt", dt, max(_study_time(physics, dt, own) for own in made)
    if not physics.sector.is_split:  # then a solver has no step
        return "nstop", 1.0, sum(durations)
    if key == "tstop":
        dt = min(step, max(durations))
        return "dt", dt, _study_time(physics, dt, dt)
    # A site that can move has a rate of about 1, so a step lasts about nstop.
    if len(durations) > 1 and fmean(durations) < step / 2:
        raise physics.settings["sector"].refusal(
            "the runs are so short that their ends set the steps, more than nstop does; join them"
        )
    return "nstop", step, sum(durations)


def _possible_steps(
    physics: Physics, dt: float, per_time: float | None, wholes: Collection[Partition]
) -> Iterator[float]:
    """Yields the fixed steps around its own that SPPARKS could make in this script."""
    for factor in STEP_FACTORS:
        step = dt * factor
        if factor > 1 and _outcome(physics, step).too_short:
            continue
        if factor < 1 and per_time:
            sweeps = tidy(step * per_time)
            if not all(_are_fair(_sweeps_made(whole, sweeps)) for whole in wholes):
                continue
        yield step


def _remarks(physics: Physics, wholes: dict[int, Partition], time: float) -> Iterator[str]:
    is_even, ranks = all(whole.is_even for whole in wholes.values()), max(wholes)
    if not physics.box.is_aligned or (physics.lattice.basis > 1 and not is_even):
        yield "Cuts follow whole unit cells, so some lie one layer from SPPARKS's."
    if not physics.sector.is_split:
        alone = "so on one rank it has no splitting error"
        effect = alone if ranks == 1 else "without which SPPARKS cannot use several ranks"
        yield f"The script has no sectors, {effect}; the study shows what `sector yes` would do."
    if physics.solver == "group":
        yield (
            "The study is of an exact solver. `solve_style group` has been seen to sample another "
            "law; prefer `tree`."
        )
    if (runs := len(physics.durations)) > 1:
        yield f"Its {runs} runs are studied as one, with no shortened step between them."
    if not isclose(time, sum(physics.durations)):
        yield f"SPPARKS ends each run on a whole step, and so simulates a time of {time:g}."


class _Drafts:
    """The study's settings for any part of the script, but for those of its budget."""

    def __init__(self, script: Script, ranks: list[int] | None, name: str) -> None:
        self.physics = physics = Physics(script)
        model = model_keys(physics.app, physics.states, tidy(physics.temperature), physics.is_swept)
        of_model, self._start = _start_keys(model, physics.start)
        self._name, self._model = name, model | of_model

        counts: Sequence[int | None] = sorted(set(ranks)) if ranks else [None]
        layouts = [_layout(physics, count) for count in counts]
        self._wholes = {prod(layout.grid): _partition(physics, layout) for layout in layouts}
        self.whole = Layout.of(physics.box, physics.stepping, list(self._wholes))
        coordination = physics.lattice.unit_cell.coordination
        per_time = sweeps_per_time(model["kind"], model, coordination) if physics.is_swept else None
        self.key, self.step, time = _own_step(physics, per_time, self._wholes.values())
        self.time, self._per_time = tidy(time), per_time

        places = (
            f"on {prod(own.grid)} rank(s) in a grid of {shape_label(own.grid)}" for own in layouts
        )
        self.remarks = [f"From {writing.printable(script.path.name)}, {' and '.join(places)}."]
        has_too_many = (
            model.get("moves") != "any" and self._model.get("states", 0) > limits.POTTS_STATES
        )
        if has_too_many and not physics.start.file:
            self._model["states"] = limits.POTTS_STATES
            self.remarks.append(
                f"The study has {limits.POTTS_STATES:,} states, the most that it can; neighbours "
                "almost never start alike."
            )
        self.remarks += _remarks(physics, self._wholes, self.time)

    def _steps(self, extent: Extent) -> list[float]:
        if self.key != "dt":
            return [self.step * factor for factor in STEP_FACTORS]
        # Where a sweep rounds unfairly the advice turns to a solver, if that has the same moves
        # and the study's box has the script's sectors.
        has_way_out = self._model.get("moves", "neighbour") == "neighbour" and not extent.box
        wholes = () if has_way_out else self._wholes.values()
        return [*_possible_steps(self.physics, self.step, self._per_time, wholes)]

    def _script_keys(self, extent: Extent) -> Keys:
        physics = self.physics
        keys: Keys = {"ranks": {n: shape_label(own.cells) for n, own in self._wholes.items()}}
        if extent.box:
            keys = original_keys(self.whole, extent.box, list(self._wholes), physics.lattice.basis)
        keys |= {"time": extent.time and self.time, "stats": physics.stats and tidy(physics.stats)}
        return {key: value for key, value in (keys | {"sweeps": self._per_time}).items() if value}

    def __call__(self, extent: Extent) -> Keys:
        partition, time = self._wholes[min(self._wholes)], extent.time or self.time
        if extent.box:
            partition = _partition(self.physics, extent.box)
        script = self._script_keys(extent)
        cells = list(dict.fromkeys(script["ranks"].values()))
        every = tidy(time / SAMPLES[self.key])
        report: Keys = {"observable": ALL, "during": [tidy(time / 10), time], "within": "1%"}
        report["scatter"] = writing.SCATTER
        if self.physics.sector.is_split:
            report["current_step"] = tidy(self.step)
        return {
            "name": self._name,
            "model": self._model,
            "lattice": _lattice_keys(partition.lattice, self._model),
            "sweep": {
                "decomposition": partition.decomposition,
                "cells": cells if len(cells) > 1 else cells[0],
                "scheme": "lie",
                self.key: list(map(tidy, self._steps(extent))),
                "seed": writing.SEEDS,
            },
            "run": {"regime": "transient", "time": time, "sample_every": every, **self._start},
            "methods": list(comparing()),
            "report": report | {"script": script},
        }


def script_study(
    script: Script, request: Request, name: str, folder: Path
) -> tuple[str, list[str]]:
    """Returns the text of a study that will lie in `folder`, and the remarks in it."""
    drafts = _Drafts(script, request.ranks, name)
    physics, trials = drafts.physics, SimulatorTrials(drafts, drafts.key, drafts.step)
    extents = sizing.extents_of(script, physics.stepping, drafts.whole, request, can_run_whole=True)
    if drafts.key == "dt":  # our simulator cuts no fixed step to a shorter run
        extents = [e for e in extents if e.end >= max(STEP_FACTORS) * drafts.step]
    try:
        extent = extents[0]
        if trials.by_formula(extent) > request.affordable_seconds:
            extent = sizing.best_affordable(extents, request, trials)
        seconds, is_timed = trials.of_one_chain_each(extent)
    except KmcEprError as error:
        raise KmcEprError(f"{script.path} gives no valid study: {error}") from error

    settings = drafts(extent)
    run = writing.run_keys(seconds, request.core_minutes, trials.spent if is_timed else 0)
    is_too_dear = run["chains"] * seconds > request.core_minutes * MINUTE
    if is_too_dear and is_timed:
        first_round = duration(run["chains"] * seconds)
        raise KmcEprError(f"--core-minutes: even the first round takes {first_round}; give more")
    settings["run"] |= run
    if physics.start.file:  # the dot keeps it from being read as a named start
        settings["run"]["start"] = f"./{os.path.relpath(physics.start.file, folder)}"
    remarks = [
        *drafts.remarks,
        *sizing.remarks_on(extent, script, drafts.time, is_too_dear),
    ]
    settings["report"]["remark"] = " ".join(remarks)
    return writing.study_text(settings, COMMENTS), remarks
