"""`make bench`: the simulator and the estimators. docs/performance.md has the method."""

import argparse
import sys
import time
from dataclasses import replace
from functools import partial
from pathlib import Path
from statistics import median

import numpy as np
from cases import Case, Outcome, run_spparks
from timing import interleaved, peak_mb, show

import kmc_epr
from kmc_epr.methods.registry import METHODS
from kmc_epr.simulator.kernels.grid import grid_for
from kmc_epr.study.lattice_plan import plan_lattice
from kmc_epr.study.loading import load_study

# A label, the case as SPPARKS runs it, how many times longer we run it, and the target.
PEER_CASES = [
    ("Ising 100², T = 2, Δt = 0.1", Case("ising", 100, 0.1, 200), 25, 25),
    ("Ising 1024², T = 2, Δt = 0.1", Case("ising", 1024, 0.1, 4), 25, 60),
    ("Ising 100², T = 2, Δt = 0.001", Case("ising", 100, 0.001, 30), 100, None),
    ("Kawasaki 100², T = 2, Δt = 0.1", Case("kawasaki", 100, 0.1, 150), 25, 10),
    ("Ising 100², T = 0.5, ordered", Case("ising", 100, 0.1, 3000, 0.5, "full"), 200, None),
]
# Grains keep growing, so both codes run for the same time.
POTTS_CASES = [
    ("Potts sq/8n 256², to time 50", Case("potts", 256, 0.25, 50, 0, lattice="sq/8n"), 1, 10),
    ("Potts sc/26n 40³, to time 5", Case("potts", 40, 0.25, 5, 0, lattice="sc/26n"), 1, 25),
]
PRODUCTION = Case("potts", 40, 1 / 26, 100, 0.5, "unique", lattice="sc/26n", moves="distinct")
DISTINCT_CASES = [  # apart, since the last release cannot run them
    ("Potts sc/26n 40³, distinct, to time 100", PRODUCTION, 1, 20),
    ("The same, unsplit", replace(PRODUCTION, is_split=False), 1, 20),
]
# SPPARKS has no adsorption model. Ising at this temperature has as few events in as many windows.
PAPER = Case("adsorption", 100, 0.001, 100, start="full")
PAPER_STAND_IN = Case("ising", 100, 0.001, 100, 0.87, "full")
COLD_AND_LARGE = Case("ising", 2048, 0.1, 1000, 0.5, "full", width=64)
GRAINS = Case("potts", 1024, 0.25, 20, 0, width=64, lattice="sq/8n")
# The kind, a shape of about 10,000 sites, whether it is periodic, and a temperature above order.
OTHER_LATTICES = [
    ("sq/4n", [100, 100], True, 2),
    ("sq/4n", [100, 100], False, 2),
    ("sq/8n", [100, 100], True, 4),
    ("tri", [70, 70], True, 3),
    ("honeycomb", [50, 50], True, 1.5),
    ("bcc", [17, 17, 17], True, 4.5),
    ("fcc", [14, 14, 14], True, 7),
    ("sc/26n", [22, 22, 22], True, 16),
]


def ours(case: Case, seed: int) -> Outcome:
    study = case.study()
    study["sweep"]["seed"] = seed
    began = time.perf_counter()
    trace = kmc_epr.simulate(study)
    took, unlike = time.perf_counter() - began, trace["unlike_neighbours"][0]
    events = trace.attrs["events"]
    return Outcome(events, events / case.time, took, float(unlike[len(unlike) // 2 :].mean()))


def speed(outcomes: list[Outcome]) -> float:
    return median(outcome.events / outcome.seconds for outcome in outcomes)


def agrees(case: Case, theirs: list[Outcome]) -> bool:
    """Compares means over runs of the same length, with the spread of twelve of ours."""
    mine, verdicts = [ours(case, seed) for seed in range(100, 112)], []
    for name in ("event_rate", "unlike_neighbours"):
        our_values, their_values = (
            [getattr(outcome, name) for outcome in runs] for runs in (mine, theirs)
        )
        error = np.std(our_values, ddof=1) * (1 / len(our_values) + 1 / len(their_values)) ** 0.5
        verdicts.append(abs(np.mean(our_values) - np.mean(their_values)) < 5 * error)
        values = f"{np.mean(our_values):.6g} and {np.mean(their_values):.6g}, ± {error:.2g}"
        show(f"    {name}, ours and SPPARKS's", values, "agree" if verdicts[-1] else "DISAGREE")
    return all(verdicts)


def against_spparks(binary: Path | None, repeats: int) -> bool:
    agreed = True
    for label, case, longer, target in PEER_CASES + POTTS_CASES + DISTINCT_CASES:
        ours(case, 0)
        mine, theirs = [], {mode: [] for mode in case.modes if binary}
        for seed in range(1, repeats + 1):
            mine.append(ours(replace(case, time=case.time * longer), seed))
            for mode, outcomes in theirs.items():
                outcomes.append(run_spparks(binary, case, mode, seed))
        measured = f"{speed(mine) / 1e6:.1f} M events/s"
        if not theirs:
            show(label, measured)
            continue
        measured += f", {speed(mine) / max(map(speed, theirs.values())):.1f}× the faster mode"
        show(label, measured, f"≥ {target}×" if target else "")
        for mode, outcomes in theirs.items():
            show(f"    SPPARKS, {mode}", f"{speed(outcomes) / 1e6:.3f} M events/s")
        agreed &= agrees(case, theirs[case.modes[0]])
    return agreed


def timed(studies: list[dict], repeats: int) -> list[float]:
    actions = [partial(kmc_epr.simulate, study) for study in studies]
    for study in studies:  # compiles, if need be
        kmc_epr.simulate(study | {"run": study["run"] | {"time": 1}})
    return interleaved(actions, repeats)


def papers_chain(binary: Path | None, repeats: int) -> None:
    studies = [replace(PAPER, dt=dt).study(sample_every=0.5) for dt in (1e-3, 1e-6)]
    rounds, theirs = [], {mode: [] for mode in PAPER_STAND_IN.modes if binary}
    for seed in range(1, repeats + 1):
        rounds.append(timed(studies, 9))
        for mode, seconds in theirs.items():
            seconds.append(run_spparks(binary, PAPER_STAND_IN, mode, seed).seconds)
    usual, tiny = np.median(rounds, axis=0)
    measured = f"{1e3 * usual:.1f} ms"
    if theirs:
        peer, mode = min((median(seconds), mode) for mode, seconds in theirs.items())
        measured += f" / {peer:.2f} s ({mode}) = 1/{peer / usual:.0f}"
    show("The paper's chain", measured)
    show("The same at Δt = 1e-6", f"{tiny / usual:.2f}×", "≤ 2×")


def two_cores(repeats: int) -> bool:
    identical = True
    for label, case, start in (
        ("Two threads, Ising 2048², width 64", Case("ising", 2048, 0.1, 40, width=64), "random"),
        ("Two threads, the same at T = 0.5, ordered", COLD_AND_LARGE, "full"),
        ("Two threads, Potts sq/8n 1024², width 64", GRAINS, "random"),
        ("Two workers, four chains of Ising 100²", Case("ising", 100, 0.1, 4000), ["random"] * 4),
    ):
        studies = [case.study(start=start, threads=threads) for threads in (1, 2)]
        one, two = timed(studies, repeats)
        same = kmc_epr.simulate(studies[0]).identical(kmc_epr.simulate(studies[1]))
        show(label, f"{one / two:.2f}×, {'bit-identical' if same else 'DIFFERENT'}", "≥ 1.7×")
        identical &= same
    return identical


def estimator_overhead(repeats: int) -> None:
    case = Case("ising", 100, 0.1, 8000, width=10)
    for scheme, target in (("lie", 30), ("strang", 200)):
        studies = [case.study(scheme, methods, sample_every=1) for methods in ((), ("expansion",))]
        bare, measured = timed(studies, repeats)
        show(f"The estimators' extra cost, {scheme}", f"{measured / bare - 1:.0%}", f"≤ {target}%")


def one_sample(case: Case, scheme: str) -> partial:
    job = plan_lattice(load_study(case.study(scheme))).points[0].chains
    system, states = job.point.system(), job.starts[0].states(job.point, 1)
    sample = partial(METHODS["expansion"].observer(system), grid_for(system).pack(states)[None])
    sample()
    return sample


def estimator_scaling(repeats: int) -> None:
    for kind in ("ising", "exclusion"):
        for scheme in ("lie", "strang"):
            samples = [one_sample(Case(kind, side, 0.1, 1), scheme) for side in (200, 2000)]
            small, large = interleaved(samples, min(repeats, 3))
            measured = f"{large / small:.1f}× ({1e3 * small:.3g} ms at 200²)"
            show(f"One sample, 2000² over 200², {kind}, {scheme}", measured, "about 10×")


def large_lattices(repeats: int) -> None:
    small, large = Case("ising", 256, 0.1, 40 * 256), Case("ising", 4096, 0.1, 40)
    for width in (64, None):
        studies = [replace(case, width=width).study() for case in (small, large)]
        times = timed(studies, min(repeats, 3))
        label = f"Time per event, 4096² over 256², width {width or 'half the side'}"
        show(label, f"{times[1] / times[0]:.2f}×", "≤ 2×")
    cases = [replace(large, time=2), replace(large, time=20)]
    cases += [Case("kawasaki", 4096, 0.1, 2), Case("ising", 4096, 0.1, 20, 0.5, "full")]
    for case in cases:
        memory = peak_mb(f"import kmc_epr; kmc_epr.simulate({case.study()})")
        label = f"Memory, {case.kind} 4096², T = {case.temperature:g}, time {case.time:g}"
        show(label, f"{memory:.0f} MB", "< 500 MB")


def other_lattices(repeats: int) -> None:
    for kind, shape, periodic, temperature in OTHER_LATTICES:
        study = Case("ising", 0, 0.1, 300, temperature).study()
        study["lattice"] = {"kind": kind, "shape": shape, "periodic": periodic}
        study["sweep"] |= {"width": None, "cells": 2}
        rate = kmc_epr.simulate(study).attrs["events"] / timed([study], repeats)[0]
        label = f"Ising, {kind}, {'periodic' if periodic else 'open'}, T = {temperature}"
        show(label, f"{rate / 1e6:.1f} M events/s")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--spparks", type=Path, help="a serial SPPARKS binary")
    parser.add_argument("--repeats", type=int, default=5)
    arguments = parser.parse_args()
    if arguments.spparks and not arguments.spparks.is_file():
        parser.error(f"there is no SPPARKS binary at {arguments.spparks}")
    binary, repeats = arguments.spparks and arguments.spparks.absolute(), arguments.repeats
    correct = against_spparks(binary, repeats)
    papers_chain(binary, repeats)
    correct &= two_cores(repeats)
    for benchmark in (
        other_lattices,
        estimator_overhead,
        estimator_scaling,
        large_lattices,
    ):
        benchmark(repeats)
    return 0 if correct else 1


if __name__ == "__main__":
    sys.exit(main())
