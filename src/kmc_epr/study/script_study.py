"""Writes the study of a SPPARKS script's run, as a short file with comments."""

import os
from collections.abc import Iterator
from math import floor, inf, log10, prod
from pathlib import Path
from textwrap import wrap
from typing import Any

import yaml

from kmc_epr.base import limits
from kmc_epr.base.errors import KmcEprError
from kmc_epr.formats.script.run import ScriptRun
from kmc_epr.formats.script.sweeps import sweeps_per_time
from kmc_epr.geometry.lattice import shape_label
from kmc_epr.geometry.partition import Partition
from kmc_epr.methods.registry import comparing
from kmc_epr.study.loading import load_study
from kmc_epr.study.plan import plan_study
from kmc_epr.study.script_layout import (
    rank_grid,
    script_partition,
    with_fewer_cells,
    with_narrower_cells,
)
from kmc_epr.study.script_model import Keys, model_and_start, tidy

STEP_FACTORS = (0.25, 1, 4, 10)
SEEDS = [1, 2]
SAMPLES = {"dt": 20, "nstop": 10}  # under nstop, each costs a step of its own
SECONDS_OF_CHAINS = 50.0  # on one core, in all
FEWEST_CHAINS, MOST_CHAINS = 4, 1000  # in a job
COMMENTS = {
    "moves": "to a neighbour's state, or to any other",
    "hop_rate": "SPPARKS's unit of time",
    "density": "exactly, where SPPARKS draws each site by itself",
    "shape": "unit cells",
    "cells": "each rank's subdomain is halved",
    "scheme": "SPPARKS's schedule",
    "dt": "around the script's own step",
    "nstop": "around the script's own; the step follows the propensities",
    "regime": "or stationary, for averages over a long run",
    "chains": "for each seed; four times as many halve the intervals",
    "methods": "add expansion or boxes for the relative entropy rate",
    "observable": "SPPARKS's Ising and Potts energy, per site",
    "within": "the verdict's limit on the bias",
    "current_step": "the script's own",
}
SHIFTED_CUTS = "Cuts follow whole unit cells, so some lie one layer from SPPARKS's."
SMALLER_BOX = (
    "The script's box of {} is very large, so the study has a smaller one, of {}, with {}. It "
    "tells nothing of grains or domains that outgrow it."
)
NARROWER = "narrower cells, which overstates the error at the cuts"
MORE_SURFACE = "A larger share of its sites lie at a surface."
FEWER_STATES = (
    "The study has {:,} states, the most that it can; neighbours almost never start alike."
)
NO_SECTORS = "The script has no sectors, {}; the study shows what `sector yes` would do."
GROUP_SOLVER = (
    "The study is of an exact solver. `solve_style group` has been seen to sample another law; "
    "prefer `tree`."
)
JOINED_RUNS = "Its {} runs are studied as one, with no shortened step between them."


def _studied_partition(run: ScriptRun, whole: Partition, remarks: list[str]) -> Partition:
    if not run.is_aligned or (whole.lattice.basis > 1 and not whole.is_even):
        remarks.append(SHIFTED_CUTS)
    if run.filling and run.filling.file:
        return whole
    fewer = with_fewer_cells(whole)
    if (smaller := with_narrower_cells(fewer)) != whole:
        shapes = (shape_label(own.lattice.shape) for own in (whole, smaller))
        remarks.append(
            SMALLER_BOX.format(*shapes, "the same cells" if smaller == fewer else NARROWER)
        )
        remarks += [] if all(whole.lattice.periodic) else [MORE_SURFACE]
    return smaller


def _own_step(run: ScriptRun, model: Keys, whole: Partition) -> tuple[str, float]:
    """The study's key that sets the script's step, and its value."""
    key, value = (run.sectors.key, run.sectors.value) if run.sectors else ("nstop", 1.0)
    if not run.sweep:
        return ("nstop", value) if key == "nstop" else ("dt", min(value, sum(run.runs)))
    per_time = sweeps_per_time(model["kind"], model, whole.lattice.unit_cell.coordination)
    assert per_time
    dt, command = (
        value / per_time if key == "nstop" else value,
        run.sectors.command if run.sectors else run.sweep,
    )
    if dt * per_time * whole.lattice.sites < prod(whole.cells):
        raise command.refusal("`sweep` rounds so short a step to nothing, and SPPARKS stops")
    if dt > sum(run.runs):
        raise command.refusal("one step is longer than the whole run")
    return "dt", dt


def _other_remarks(run: ScriptRun, ranks: int) -> Iterator[str]:
    if not run.sectors and ranks == 1:
        yield NO_SECTORS.format("so on one rank it has no splitting error")
    elif not run.sectors:
        yield NO_SECTORS.format("without which SPPARKS cannot use several ranks")
    if run.solver and run.solver.word(0) == "group":
        yield GROUP_SOLVER
    if len(run.runs) > 1:
        yield JOINED_RUNS.format(len(run.runs))


def _chains(settings: dict[str, Any]) -> int:
    """So many that the study takes about a minute. It checks the study too."""
    plan = plan_study(load_study(settings))
    seconds = sum(cost.work_seconds for _, cost in plan.jobs())
    chains = min(max(SECONDS_OF_CHAINS / seconds, FEWEST_CHAINS), MOST_CHAINS)
    return int(round(chains, -floor(log10(chains))))


def _as_text(settings: dict[str, Any]) -> str:
    def line(key: str, value: Any, indent: str = "") -> str:
        text = yaml.safe_dump(
            [value], default_flow_style=True, allow_unicode=True, width=inf
        ).strip()[1:-1]
        return f"{indent}{key}: {text}" + (f" # {COMMENTS[key]}" if key in COMMENTS else "")

    lines = [
        "# The error that parallel sectors cause in a SPPARKS script; `report.remark` says which."
    ]
    for key, value in settings.items():
        if not isinstance(value, dict):
            lines.append(line(key, value))
            continue
        lines += [f"{key}:", *(line(*item, "  ") for item in value.items() if item[0] != "remark")]
    remark = wrap(settings["report"]["remark"], 94, break_long_words=False, break_on_hyphens=False)
    return "\n".join([*lines, "  remark: >-", *(f"    {part}" for part in remark), ""])


def script_study(
    run: ScriptRun, script: Path, ranks: int | None, name: str, folder: Path
) -> tuple[str, list[str]]:
    """The text of a study that will lie in `folder`, and the remarks in it."""
    grid, time, file = rank_grid(run, ranks), tidy(sum(run.runs)), run.filling and run.filling.file
    shown = "".join(letter if letter.isprintable() else "?" for letter in script.name)
    remarks = [f"From {shown}, on {prod(grid)} rank(s) in a grid of {shape_label(grid)}."]
    (model, start), whole = model_and_start(run), script_partition(run, grid)
    partition, (key, step) = _studied_partition(run, whole, remarks), _own_step(run, model, whole)
    if model.get("moves") == "neighbour" and model["states"] > limits.POTTS_STATES and not file:
        model["states"] = limits.POTTS_STATES
        remarks.append(FEWER_STATES.format(limits.POTTS_STATES))
    remarks += _other_remarks(run, prod(grid))
    steps = [tidy(step * n) for n in STEP_FACTORS if key == "nstop" or n <= 1 or step * n <= time]
    lattice, periodic = partition.lattice, list(partition.lattice.periodic)
    settings: dict[str, Any] = {
        "name": name,
        "model": model,
        "lattice": {
            "kind": lattice.unit_cell.name,
            "shape": list(lattice.shape),
            "periodic": periodic if len(set(periodic)) > 1 else periodic[0],
        },
        "sweep": {
            "decomposition": partition.decomposition,
            "cells": shape_label(partition.cells),
            "scheme": "lie",
            key: steps,
            "seed": SEEDS,
        },
        "run": {
            "regime": "transient",
            "time": time,
            "sample_every": tidy(time / SAMPLES[key]),
            **start,
        },
        "methods": list(comparing()),
        "report": {"observable": "unlike_neighbours", "within": "1%"},
    }
    try:
        settings["run"]["chains"] = _chains(settings)
    except KmcEprError as error:
        raise KmcEprError(f"{script} gives no valid study: {error}") from error
    if file:  # the dot keeps it from being read as a named start
        settings["run"]["start"] = f"./{os.path.relpath(file, folder)}"
    if run.sectors:
        settings["report"]["current_step"] = tidy(step)
    settings["report"]["remark"] = " ".join(remarks)
    return _as_text(settings), remarks
