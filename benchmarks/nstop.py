"""What SPPARKS's rule for the step costs: `make bench-nstop`. Run it on an idle machine."""

from functools import partial
from typing import NamedTuple

from timing import interleaved, show

import kmc_epr

REPEATS, SAMPLES, NSTOPS = 5, 10, (1, 0.05)
GRAINS = {"kind": "potts", "states": 100_000, "temperature": 0.5}
CUBE = {"kind": "sc/26n", "shape": [32, 32, 32]}
SQUARE = {"shape": [100, 100]}


def ising(temperature: float) -> dict:
    return {"kind": "ising", "temperature": temperature}


class Case(NamedTuple):
    label: str
    model: dict
    lattice: dict
    cells: int  # along each axis
    start: str
    time: float
    chains: int


CASES = [
    Case("Potts 32³", GRAINS, CUBE, 4, "random", 5, 4),
    Case("Ising 100², T = 0.5, ordered", ising(0.5), SQUARE, 10, "full", 100_000, 1),
    Case("Ising 100², T = 0.5, quenched", ising(0.5), SQUARE, 4, "random", 2000, 2),
    Case("Ising 100², T = 0, quenched", ising(0), SQUARE, 2, "random", 2000, 4),
    Case("Ising 100², T = 2", ising(2), SQUARE, 2, "random", 2000, 1),
]


def study(case: Case, **step: float) -> dict:
    sweep = {"decomposition": "sectors", "cells": case.cells, "scheme": "lie"} | step
    run = {"regime": "transient", "time": case.time, "sample_every": case.time / SAMPLES}
    run |= {"start": case.start, "chains": case.chains}
    settings = {"model": case.model, "lattice": case.lattice, "sweep": sweep, "run": run}
    return settings | {"methods": ["bias"]}


def compare(case: Case, nstop: float) -> None:
    """The fixed step is the mean of those that the rule gave, rounded to fit the samples."""
    adaptive = partial(kmc_epr.simulate, study(case, nstop=nstop))
    steps = float(adaptive()["steps_taken"][:, -1].mean())
    dt = case.time / SAMPLES / max(round(steps / SAMPLES), 1)
    steady = partial(kmc_epr.simulate, study(case, dt=dt))
    events = steady().attrs["events"] / case.chains / steps
    by_rule, fixed = interleaved([adaptive, steady], REPEATS)
    show(
        f"{case.label}, nstop {nstop}",
        f"{by_rule / fixed:.2f}× ({by_rule:.2f} s, {events:,.0f} events a step)",
        "≤ 1.5×",
    )


if __name__ == "__main__":
    for case in CASES:
        for nstop in NSTOPS:
            compare(case, nstop)
