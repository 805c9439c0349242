"""Writes the study of a SPPARKS script's run, as a short file with comments."""

import os
from dataclasses import dataclass, field
from math import floor, inf, log10, prod
from pathlib import Path
from textwrap import wrap
from typing import Any

import yaml

from kmc_epr.base import limits
from kmc_epr.base.errors import KmcEprError
from kmc_epr.formats.script.run import ScriptRun
from kmc_epr.geometry.lattice import shape_label
from kmc_epr.geometry.partition import Partition
from kmc_epr.methods.registry import BIAS_METHOD
from kmc_epr.study.cost import START_UP_SECONDS
from kmc_epr.study.loading import load_study
from kmc_epr.study.plan import plan_study
from kmc_epr.study.script_layout import (
    rank_grid,
    script_partition,
    with_fewer_cells,
    with_narrower_cells,
)

STEP_FACTORS = (0.25, 1, 4, 10)
SEEDS = [1, 2]
SAMPLES = {"dt": 20, "nstop": 10}  # under nstop, each costs a step of its own
SECONDS_OF_CHAINS = 50.0  # on one core, in all
FEWEST_CHAINS, MOST_CHAINS = 4, 1000  # in a job
MOST_SHARES = 32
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


def _tidy(number: float) -> float:
    """Without the last digits of rounding, and whole if it can be."""
    number = float(f"{number:.12g}")
    return int(number) if number.is_integer() and abs(number) < 1e15 else number


@dataclass
class Draft:
    """A study in the making, and what its reader must be told."""

    run: ScriptRun
    remarks: list[str] = field(default_factory=list)

    def model(self) -> dict[str, Any]:
        run, temperature = self.run, {"temperature": _tidy(self.run.temperature)}
        if run.app == "diffusion off hop":
            return {"kind": "exclusion", "hop_rate": 1}
        if not run.app.startswith("potts"):
            return {"kind": "ising" if run.app == "ising" else "kawasaki"} | temperature
        moves = "any" if run.app == "potts" and run.sweep else "neighbour"
        return {"kind": "potts", "states": run.states, "moves": moves} | temperature

    def start(self, model: dict[str, Any]) -> dict[str, Any]:
        """It may change the model's density, or its number of states."""
        filling, is_potts = self.run.filling, model["kind"] == "potts"
        assert filling
        if filling.file:
            return {"start": str(filling.file.absolute())}
        if filling.is_unique:
            return {"start": "unique"}
        values = filling.shares[0].values
        if (
            is_potts
            and len(filling.shares) == 1
            and (
                len(values) == model["states"]
                or (model["moves"] == "neighbour" and len(values) > 1)
            )
        ):
            model["states"] = len(values)  # no other state can ever appear
            return {"start": "random"}
        if sum(len(own.values) for own in filling.shares) > MOST_SHARES:
            raise filling.command.refusal(
                "a start from many of the states, but not all alike, is not supported"
            )
        chances = filling.chances()
        if model["kind"] in ("exclusion", "kawasaki"):
            if len(chances) == 1:
                raise filling.command.refusal("it leaves every site alike, so nothing can hop")
            model["density"] = _tidy(chances[2])
            return {"start": "random"}
        if len(chances) == 1:
            return {"start": "empty" if 1 in chances else "full"}
        return {"start": "independent", "start_shares": list(map(_tidy, chances.values()))}

    def limit_states(self, model: dict[str, Any]) -> None:
        if (
            model.get("moves") == "neighbour"
            and model["states"] > limits.POTTS_STATES
            and not (self.run.filling and self.run.filling.file)
        ):
            model["states"] = limits.POTTS_STATES
            self.remarks.append(
                f"The study has {limits.POTTS_STATES:,} states, the most that it can; with so "
                "many, neighbours almost never start alike."
            )

    def partition(self, grid: tuple[int, ...]) -> Partition:
        whole = script_partition(self.run, grid)
        if not self.run.is_aligned or (whole.lattice.basis > 1 and not whole.is_even):
            self.remarks.append(
                "Cuts follow whole unit cells, so some lie one layer from SPPARKS's."
            )
        if self.run.filling and self.run.filling.file:
            return whole
        fewer = with_fewer_cells(whole)
        smaller = with_narrower_cells(fewer)
        if smaller != whole:
            cells = (
                "the same cells"
                if smaller == fewer
                else "narrower cells, which overstates the error at the cuts"
            )
            self.remarks.append(
                f"The script's box of {shape_label(whole.lattice.shape)} is very large, so the "
                "study has a smaller one, of "
                f"{shape_label(smaller.lattice.shape)}, with {cells}. It tells nothing of grains "
                "or domains that outgrow it"
                + (
                    "."
                    if all(whole.lattice.periodic)
                    else ", and more of its sites lie at a surface."
                )
            )
        return smaller

    def own_step(self, partition: Partition) -> tuple[str, float]:
        """The key that sets it, and its value."""
        run = self.run
        key, value = (run.sectors.key, run.sectors.value) if run.sectors else ("nstop", 1.0)
        if not run.sweep:
            return ("nstop", value) if key == "nstop" else ("dt", min(value, sum(run.runs)))
        # Each sector gets a whole number of attempts.
        coordination = partition.lattice.unit_cell.coordination
        per_time = {"ising": 2, "potts": run.states}.get(run.app, coordination)
        sweeps = value if key == "nstop" else value * per_time
        if run.sectors and sweeps * partition.lattice.sites < prod(partition.cells):
            raise run.sectors.command.refusal(
                "`sweep` rounds so short a step to nothing, and SPPARKS stops"
            )
        if sweeps / per_time > sum(run.runs):
            raise (run.sectors.command if run.sectors else run.sweep).refusal(
                "one step is longer than the whole run"
            )
        return "dt", sweeps / per_time

    def note_differences(self, ranks: int) -> None:
        run = self.run
        if not run.sectors:
            lack = (
                "so on one rank it has no splitting error"
                if ranks == 1
                else "without which SPPARKS cannot use several ranks"
            )
            self.remarks.append(
                f"The script has no sectors, {lack}; the study shows what `sector yes` would do."
            )
        if run.solver and run.solver.word(0) == "group":
            self.remarks.append(
                "The study is of an exact solver. `solve_style group` has been seen to sample "
                "another law; prefer `tree`."
            )
        if len(run.runs) > 1:
            self.remarks.append(
                f"Its {len(run.runs)} runs are studied as one, with no shortened step between them."
            )


def _chains(settings: dict[str, Any]) -> int:
    """So many that the study takes about a minute. It checks the study too."""
    plan = plan_study(load_study(settings))
    seconds = sum(cost.seconds - START_UP_SECONDS for _, cost in plan.jobs())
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
    grid, time = rank_grid(run, ranks), _tidy(sum(run.runs))
    shown = "".join(letter if letter.isprintable() else "?" for letter in script.name)
    draft = Draft(run, [f"From {shown}, on {prod(grid)} rank(s) in a grid of {shape_label(grid)}."])
    model, partition = draft.model(), draft.partition(grid)
    start, lattice = draft.start(model), partition.lattice
    key, step = draft.own_step(script_partition(run, grid))
    draft.limit_states(model)
    draft.note_differences(prod(grid))
    steps = [
        _tidy(step * factor)
        for factor in STEP_FACTORS
        if key == "nstop" or factor <= 1 or step * factor <= time
    ]
    settings: dict[str, Any] = {
        "name": name,
        "model": model,
        "lattice": {
            "kind": lattice.unit_cell.name,
            "shape": list(lattice.shape),
            "periodic": lattice.periodic[0]
            if len(set(lattice.periodic)) == 1
            else list(lattice.periodic),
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
            "sample_every": _tidy(time / SAMPLES[key]),
            **start,
        },
        "methods": [BIAS_METHOD],
        "report": {"observable": "unlike_neighbours", "within": "1%"},
    }
    try:
        settings["run"]["chains"] = _chains(settings)
    except KmcEprError as error:
        raise KmcEprError(f"{script} gives no valid study: {error}") from error
    if run.filling and run.filling.file:  # the dot keeps it from being read as a named start
        settings["run"]["start"] = f"./{os.path.relpath(run.filling.file, folder)}"
    if run.sectors:
        settings["report"]["current_step"] = _tidy(step)
    settings["report"]["remark"] = " ".join(draft.remarks)
    return _as_text(settings), draft.remarks
