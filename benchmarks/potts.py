"""What Potts states and lattice sizes cost: `make bench-potts`. Run it on an idle machine."""

from functools import partial

from cases import Case
from timing import interleaved, peak_mb, show

import kmc_epr

STATES = (100, 10**4, 10**7)
REPEATS = 5


def study(states: int, moves: str, methods: list[str]) -> dict:
    """Under `any` the clock runs faster with more states, so it makes as many sweeps of SPPARKS."""
    time, dt = (5, 0.25) if moves == "neighbour" else (20 / states, 1 / states)
    return {
        "model": {"kind": "potts", "states": states, "moves": moves},
        "lattice": {"kind": "sc/26n", "shape": [40, 40, 40]},
        "sweep": {"decomposition": "sectors", "cells": 2, "scheme": "lie", "dt": dt},
        "run": {"time": time, "sample_every": time / 5},
        "methods": methods,
    }


def many_states() -> None:
    print(f"sc/26n, 40³, T = 0; ratios to {STATES[0]} states")
    for moves, methods in (("neighbour", []), ("neighbour", ["expansion"]), ("any", [])):
        studies = [study(states, moves, methods) for states in STATES]
        events = [kmc_epr.simulate(settings).attrs["events"] for settings in studies]
        seconds = interleaved(
            [partial(kmc_epr.simulate, settings) for settings in studies], REPEATS
        )
        memory = [
            peak_mb(f"import kmc_epr; kmc_epr.simulate({settings!r})") for settings in studies
        ]
        for n, states in enumerate(STATES):
            show(
                f"{', '.join([moves, *methods])}, {states:,} states",
                f"time {seconds[n] / seconds[0]:.2f}×, memory {memory[n] / memory[0]:.2f}×",
                f"{events[n] / seconds[n] / 1e6:.1f} million events per second",
            )


def large_lattice() -> None:
    """The small lattice runs as often as it fits into the large one, so their events are alike."""
    print("sc/26n, T = 0, to time 0.5; 256³ over 64³")
    for width in (None, 16):
        small, large = (
            Case("potts", side, 0.25, 0.5, 0, width=width, lattice="sc/26n").study(sample_every=0.5)
            for side in (64, 256)
        )
        many = small | {"run": small["run"] | {"start": ["random"] * 4**3}}
        seconds = interleaved(
            [partial(kmc_epr.simulate, settings) for settings in (many, large)], 1
        )
        memory = peak_mb(f"import kmc_epr; kmc_epr.simulate({large!r})")
        show(
            f"width {width or 'half the side'}",
            f"time per event {seconds[1] / seconds[0]:.2f}×, {memory:.0f} MB",
            "≤ 2×, < 1000 MB",
        )


if __name__ == "__main__":
    many_states()
    large_lattice()
