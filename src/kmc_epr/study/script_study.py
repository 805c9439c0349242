"""Writes the study of a SPPARKS script's run, as a short file with comments."""

import os
from collections.abc import Collection, Iterator, Sequence
from math import isclose, prod
from pathlib import Path

from kmc_epr.base import limits
from kmc_epr.base.errors import KmcEprError
from kmc_epr.formats.script import steps
from kmc_epr.formats.script.applications import Keys, model_keys, sweeps_per_time
from kmc_epr.formats.script.filling import Filling
from kmc_epr.formats.script.run import ScriptRun
from kmc_epr.lattice.geometry import Lattice, shape_label
from kmc_epr.lattice.partition import Partition
from kmc_epr.methods.observables import ALL
from kmc_epr.methods.registry import comparing
from kmc_epr.models.loading import load_model
from kmc_epr.study import script_layout
from kmc_epr.study.loading import load_study
from kmc_epr.study.plan import plan_study
from kmc_epr.study.writing import (
    SCATTER,
    SEEDS,
    STEP_FACTORS,
    chain_keys,
    printable,
    study_text,
    tidy,
)

MOST_SHARES = 32
SAMPLES = {"dt": 20, "nstop": 10}  # under nstop, each costs a step of its own
COMMENTS = {
    "moves": "to a neighbour's state, or to any other",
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
    "stats": "the time between its rows of output",
    "sweeps": "in unit time, so that nstop is dt times this",
}


def _start(model: Keys, filling: Filling) -> tuple[Keys, Keys]:
    """Returns the keys that the start sets under `model`, and those under `run`."""
    if filling.file:
        return {}, {"start": str(filling.file.absolute())}
    if filling.is_unique:
        return {}, {"start": "unique"}
    declared, drawn = load_model(model["kind"]), sum(len(values) for values, _ in filling.shares)
    if declared.has_labels and len(filling.shares) == 1:
        # With moves to a neighbour's state, one that the start lacks never appears.
        has_all_states = drawn == model["states"] or (model["moves"] == "neighbour" and drawn > 1)
        if has_all_states:
            return {"states": drawn}, {"start": "random"}
    if drawn > MOST_SHARES:
        problem = "a start from many of the states, but not all alike, is not supported"
        raise filling.command.refusal(problem)
    chances = filling.chances()
    if declared.conserved.particles:
        if len(chances) == 1:
            raise filling.command.refusal("it leaves every site alike, so nothing can hop")
        return {"density": tidy(chances[2])}, {"start": "random"}
    if len(chances) == 1:
        return {}, {"start": "empty" if 1 in chances else "full"}
    return {}, {"start": "independent", "start_shares": list(map(tidy, chances.values()))}


def _studied_partitions(
    run: ScriptRun, wholes: dict[int, Partition], remarks: list[str]
) -> dict[int, Partition]:
    """The study has one box for all numbers of ranks, which the widest cells decide."""
    whole = wholes[min(wholes)]
    is_even = all(partition.is_even for partition in wholes.values())
    if not run.is_aligned or (whole.lattice.basis > 1 and not is_even):
        remarks.append("Cuts follow whole unit cells, so some lie one layer from SPPARKS's.")
    fewer = script_layout.with_fewer_cells(whole)
    smaller = script_layout.with_narrower_cells(fewer)
    if smaller == whole or (run.filling and run.filling.file):
        return wholes
    found = {ranks: script_layout.in_box_of(smaller, whole, own) for ranks, own in wholes.items()}
    are_as_wide = all(
        ours >= theirs - 1  # uneven cells may round either way
        for ranks, own in wholes.items()
        for ours, theirs, count in zip(
            found[ranks].narrowest, own.narrowest, own.cells, strict=True
        )
        if count > 1
    )
    narrower = "narrower cells, which overstates the error at the cuts"
    remarks.append(
        f"The script's box of {shape_label(whole.lattice.shape)} is very large, so the study has a "
        f"smaller one, of {shape_label(smaller.lattice.shape)}, with "
        f"{'the same cells' if are_as_wide else narrower}. It tells nothing of grains or domains "
        "that outgrow it."
    )
    if not all(whole.lattice.periodic):
        remarks.append("A larger share of its sites lie at a surface.")
    return found


def _check_sectors(run: ScriptRun, whole: Partition, sweeps: float) -> None:
    """Refuses a sweep whose fixed number of attempts in a sector changes the dynamics."""
    assert run.sweep
    command = run.sectors.command if run.sectors else run.sweep
    made, sites = steps.Rounded.of(whole, sweeps), steps.sector_sizes(whole)[0]
    where = f"with {prod(whole.cells):,} sectors in all"
    if not made.most:
        raise command.refusal("`sweep` rounds so short a step to nothing, and SPPARKS stops")
    if not made.is_fair:
        raise command.refusal(
            f"{where}, their sizes differ, and `sweep` rounds each one's attempts down, so some "
            f"run {1 - made.fewest / made.most:.0%} slower than others; use a whole nstop"
        )
    if sites < steps.FEWEST_SWEPT_SITES:
        raise command.refusal(
            f"{where}, some have only {sites} site(s), where the fixed number of attempts of "
            "`sweep` gives other dynamics than kinetic Monte Carlo"
        )


def _end(run: ScriptRun, dt: float, made: float) -> float:
    """The time of a study with steps of `dt` that ends with SPPARKS, whose steps are `made`."""
    if short := steps.too_short(run.runs, made, bool(run.sweep)):
        effect = "`sweep` still makes all its attempts" if run.sweep else "the steps would differ"
        raise short.refusal(f"one step, of {dt:.4g}, is longer than the whole run; {effect}")
    total, theirs = sum(run.durations), sum(span.taken for span in steps.spans(run.runs, made))
    ours = steps.in_whole_steps(total, dt)  # a study overshoots too
    return total if isclose(ours, theirs, rel_tol=2 * steps.TOLERANCE) else theirs


def _scripts_step(
    run: ScriptRun, per_time: float | None, wholes: Collection[Partition]
) -> tuple[str, float, float]:
    """Returns the study's key that sets the script's step, its value, and the study's time."""
    (key, value), total = run.step, sum(run.durations)
    if per_time:
        dt = value / per_time if key == "nstop" else value
        sweeps = value if key == "nstop" else tidy(value * per_time)
        for whole in wholes:
            _check_sectors(run, whole, sweeps)
        made = (steps.Rounded.of(whole, sweeps).mean * (1 / per_time) for whole in wholes)
        return "dt", dt, max(_end(run, dt, own) for own in made)
    if key == "tstop":
        dt = min(value, max(run.durations))
        return "dt", dt, _end(run, dt, dt)
    # A site that can move has a rate of about 1, so a step lasts about nstop.
    if run.sectors and len(run.durations) > 1 and total / len(run.durations) < value / 2:
        raise run.sectors.command.refusal(
            "the runs are so short that their ends set the steps, more than nstop does; join them"
        )
    return "nstop", value, total


def _studied_steps(
    run: ScriptRun, dt: float, per_time: float | None, wholes: Collection[Partition]
) -> Iterator[float]:
    """Leaves out the fixed steps that SPPARKS could not make in this script."""
    for factor in STEP_FACTORS:
        step = dt * factor
        if factor > 1 and steps.too_short(run.runs, step, bool(run.sweep)):
            continue
        if factor < 1 and per_time:
            sweeps = tidy(step * per_time)
            if not all(steps.Rounded.of(whole, sweeps).is_fair for whole in wholes):
                continue
        yield step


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


def _other_remarks(run: ScriptRun, ranks: int, time: float) -> Iterator[str]:
    if not run.sectors:
        alone = "so on one rank it has no splitting error"
        effect = alone if ranks == 1 else "without which SPPARKS cannot use several ranks"
        yield f"The script has no sectors, {effect}; the study shows what `sector yes` would do."
    if run.solver and run.solver.word(0) == "group":
        yield (
            "The study is of an exact solver. `solve_style group` has been seen to sample another "
            "law; prefer `tree`."
        )
    if (runs := len(run.durations)) > 1:
        yield f"Its {runs} runs are studied as one, with no shortened step between them."
    if not isclose(time, sum(run.durations)):
        yield f"SPPARKS ends each run on a whole step, and so simulates a time of {time:g}."


def _script_keys(run: ScriptRun, per_time: float | None, partitions: dict[int, Partition]) -> Keys:
    assert run.lattice
    keys: Keys = {"ranks": {ranks: shape_label(own.cells) for ranks, own in partitions.items()}}
    if any(own.lattice != run.lattice for own in partitions.values()):
        keys["sites"] = run.lattice.sites
    if run.stats:
        keys["stats"] = tidy(run.stats)
    if per_time:
        keys["sweeps"] = per_time
    return keys


def script_study(
    run: ScriptRun, script: Path, ranks: list[int] | None, name: str, folder: Path
) -> tuple[str, list[str]]:
    """Returns the text of a study that will lie in `folder`, and the remarks in it."""
    assert run.filling
    counts: Sequence[int | None] = sorted(set(ranks)) if ranks else [None]
    grids = [script_layout.rank_grid(run, count) for count in counts]
    file = run.filling.file
    places = (f"on {prod(grid)} rank(s) in a grid of {shape_label(grid)}" for grid in grids)
    remarks = [f"From {printable(script.name)}, {' and '.join(places)}."]
    model = model_keys(run.app, run.states, tidy(run.temperature), bool(run.sweep))
    of_model, start = _start(model, run.filling)
    model |= of_model
    wholes = {prod(grid): script_layout.script_partition(run, grid) for grid in grids}
    partitions = _studied_partitions(run, wholes, remarks)
    partition, cells = partitions[min(wholes)], [shape_label(p.cells) for p in partitions.values()]
    coordination = partition.lattice.unit_cell.coordination
    per_time = sweeps_per_time(model["kind"], model, coordination) if run.sweep else None
    key, step, time = _scripts_step(run, per_time, wholes.values())
    if model.get("moves") == "neighbour" and model["states"] > limits.POTTS_STATES and not file:
        model["states"] = limits.POTTS_STATES
        remarks.append(
            f"The study has {limits.POTTS_STATES:,} states, the most that it can; neighbours "
            "almost never start alike."
        )
    time = tidy(time)
    remarks += _other_remarks(run, max(wholes), time)
    if key == "nstop":
        studied = [step * factor for factor in STEP_FACTORS]
    else:
        # Where a sweep rounds unfairly the advice turns to a solver, if that has the same moves
        # and the study's box has the script's sectors.
        has_way_out = model.get("moves") != "any" and partitions == wholes
        checked = () if has_way_out else wholes.values()
        studied = list(_studied_steps(run, step, per_time, checked))
    timing = {"regime": "transient", "time": time, "sample_every": tidy(time / SAMPLES[key])}
    settings: Keys = {
        "name": name,
        "model": model,
        "lattice": _lattice_keys(partition.lattice, model),
        "sweep": {
            "decomposition": partition.decomposition,
            "cells": cells[0] if len(set(cells)) == 1 else list(dict.fromkeys(cells)),
            "scheme": "lie",
            key: list(map(tidy, studied)),
            "seed": SEEDS,
        },
        "run": timing | start,
        "methods": list(comparing()),
        "report": {"observable": ALL, "during": [tidy(time / 10), time], "within": "1%"},
    }
    try:
        jobs = plan_study(load_study(settings)).jobs()
    except KmcEprError as error:
        raise KmcEprError(f"{script} gives no valid study: {error}") from error
    settings["run"] |= chain_keys(sum(cost.work_seconds for _, cost in jobs))
    if file:  # the dot keeps it from being read as a named start
        settings["run"]["start"] = f"./{os.path.relpath(file, folder)}"
    settings["report"]["scatter"] = SCATTER
    if run.sectors:
        settings["report"]["current_step"] = tidy(step)
    settings["report"]["script"] = _script_keys(run, per_time, partitions)
    settings["report"]["remark"] = " ".join(remarks)
    return study_text(settings, COMMENTS), remarks
