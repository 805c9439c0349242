"""What the number of Potts states costs: `make bench-potts`. Run it on an idle machine."""

from functools import partial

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


def main() -> None:
    print(f"sc/26n, 40³, T = 0; ratios to {STATES[0]} states")
    for moves, methods in (("neighbour", []), ("neighbour", ["expansion"]), ("any", [])):
        studies = [study(states, moves, methods) for states in STATES]
        events = [kmc_epr.simulate(own).attrs["events"] for own in studies]
        seconds = interleaved([partial(kmc_epr.simulate, own) for own in studies], REPEATS)
        memory = [peak_mb(f"import kmc_epr; kmc_epr.simulate({own!r})") for own in studies]
        for n, states in enumerate(STATES):
            show(
                f"{', '.join([moves, *methods])}, {states:,} states",
                f"time {seconds[n] / seconds[0]:.2f}×, memory {memory[n] / memory[0]:.2f}×",
                f"{events[n] / seconds[n] / 1e6:.1f} million events per second",
            )


if __name__ == "__main__":
    main()
