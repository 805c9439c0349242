"""What a true rate costs: `make bench-boxes`. Run it on an otherwise idle machine."""

import time
from statistics import median

import kmc_epr

SEEDS = 5
ISING = {"kind": "ising", "temperature": 2}
EXCLUSION = {"kind": "exclusion", "density": 0.5, "hop_owner": "bond"}
# The model, the scheme, and the rate that decides.
CASES = [
    (ISING, "lie", "epr"),
    (ISING, "strang", "rer"),
    (EXCLUSION, "lie", "rer"),
    (EXCLUSION, "strang", "rer"),
]
LOOSER_ACCURACIES = [0.03, 0.05, 0.1, 0.1]  # one for each case


def measure(
    model: dict[str, object], scheme: str, quantity: str, side: int, seed: int, **run: float
) -> tuple[float, float]:
    """The half-width over the value, and the seconds that the method adds to its chain."""
    study = {
        "model": model,
        "lattice": {"shape": [side, side]},
        "sweep": {"decomposition": "stripes", "width": 10, "scheme": scheme, "dt": 1, "seed": seed},
        "run": {"start": "random", "time": 20, **run},
    }
    seconds = []
    for methods in ([], ["boxes"]):
        began = time.perf_counter()
        trace = kmc_epr.simulate(study | {"methods": methods})
        seconds.append(time.perf_counter() - began)
    value, high = (trace[f"boxes_{quantity}{end}"].item() for end in ("", "_high"))
    return high / value - 1, seconds[1] - seconds[0]


def summarise(label: str, found: list[tuple[float, float]]) -> float:
    widths, seconds = zip(*found, strict=True)
    print(
        f"{label:28} ±{median(widths):.1%} (at worst {max(widths):.1%}) "
        f"in {median(seconds):.1f} s (at worst {max(seconds):.1f})"
    )
    return median(seconds)


def main() -> None:
    for case in CASES[::2]:  # compile
        measure(*case, side=20, seed=1, budget=0.1)
    print(f"100², stripes of width 10, Δt = 1; medians of {SEEDS} seeds")
    for case, accuracy in zip(CASES, LOOSER_ACCURACIES, strict=True):
        print(f"{case[0]['kind']}, {case[1]}, {case[2]}")
        summarise("  by default", [measure(*case, 100, seed) for seed in range(SEEDS)])
        found = [measure(*case, 100, seed, accuracy=accuracy) for seed in range(SEEDS)]
        summarise(f"  with accuracy: {accuracy}", found)
    print("\nIsing under lie, against the side of the lattice")
    seconds = {
        side: summarise(f"{side}²", [measure(*CASES[0], side, seed) for seed in range(SEEDS)])
        for side in (100, 400, 1600, 4000)
    }
    print(*(f"{side}²: {took / seconds[100]:.2f}×" for side, took in seconds.items()), sep=", ")


if __name__ == "__main__":
    main()
