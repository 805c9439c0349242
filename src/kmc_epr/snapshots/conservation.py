"""Holds runs to what the model conserves."""

from itertools import pairwise

import numpy as np
from scipy import special

from kmc_epr.base.arrays import Array
from kmc_epr.formats.evidence import Evidence, Topic
from kmc_epr.models.model_file import ModelFile
from kmc_epr.snapshots.runs import Run
from kmc_epr.snapshots.variants import Variants
from kmc_epr.study.starts import count_states
from kmc_epr.study.variants import Variant

FALSE_ALARMS = 1e-3
TELLING_CHANGES = 20


def state_counts(states: Array, model: ModelFile) -> tuple[int, ...]:
    """Counts the sites in each state, or for labels only how many states are present."""
    if model.has_labels:
        return (len(np.unique(states)),)
    return count_states(states, model.states)


def _conserved(counts: tuple[int, ...], model: ModelFile) -> dict[str, int]:
    if model.conserved.every_state and len(counts) > 2:
        return {f"'{state}' sites": n for state, n in zip(model.states, counts, strict=True)}
    return {"particles": sum(counts[1:])}


def _could_be_drawn(count: int, sites: int, share: float, runs: int) -> bool:
    """SPPARKS's `set … fraction` draws each site by itself, so its count scatters."""
    tail = min(special.bdtr(count, sites, share), special.bdtr(sites - count, sites, 1 - share))
    return 2 * tail > FALSE_ALARMS / runs


def _check_history(run: Run, model: ModelFile, evidence: Evidence) -> None:
    first = _conserved(run.frames[0].counts, model)
    for frame in run.frames:
        for what, count in _conserved(frame.counts, model).items():
            if count != first[what]:
                evidence.contradict(
                    Topic.CONSERVED,
                    f"{frame.where}: the model conserves its {what}, but this frame has {count}, "
                    f"and the first of its run has {first[what]}",
                )
    if len(run.distinct) > 1:
        run.frames[0].evidence.confirm(Topic.CONSERVED, "the counts in each frame")


def _misfit(variant: Variant, particles: int, sites: int, runs: int) -> str | None:
    if variant.particles not in (None, particles):
        return f"model.particles is {variant.particles}"
    if variant.density is None or _could_be_drawn(particles, sites, variant.density, runs):
        return None
    return f"model.density: {variant.density:g} gives {round(variant.density * sites)}"


def _check_between(runs: list[Run], variants: Variants, evidence: Evidence) -> None:
    starts = [frame for run in runs for frame in run.frames[: 1 if run.is_one_history else None]]
    sites, counts = variants.lattice.sites, [_conserved(f.counts, variants.model) for f in starts]
    for what in counts[0]:
        found = [of_start[what] for of_start in counts]
        if min(found) == max(found):
            continue
        problem = (
            f"the model conserves its {what}, but {starts[np.argmin(found)].where} has "
            f"{min(found)}, and {starts[np.argmax(found)].where} has {max(found)}"
        )
        if all(_could_be_drawn(n, sites, np.mean(found) / sites, len(found)) for n in found):
            evidence.doubts[what] = f"{problem}, as random starts may; the results mix them"
        else:
            evidence.contradict(Topic.CONSERVED, problem)
    for frame in starts:
        particles = sum(frame.counts[1:])
        problem = f"{frame.where}: the frame has {particles} particles on {sites} sites"
        for variant in list(variants.fitting):
            if misfit := _misfit(variant, particles, sites, len(starts)):
                variants.rule_out(variant, Topic.CONSERVED, f"{problem}, but {misfit}", evidence)
        densities = {v.density for v in variants.fitting if v.density is not None}
        if densities and particles not in {round(density * sites) for density in densities}:
            evidence.doubts.setdefault(
                "density",
                f"{problem}: not quite model.density, as with a random start. The results are for "
                "the number in the snapshots",
            )


def _check_lost_states(run: Run, variants: Variants, evidence: Evidence) -> None:
    """Frames without a time could be the ends of several runs."""
    for before, frame in pairwise(run.frames):
        if frame.time is None or frame.counts <= before.counts:
            continue
        problem = (
            f"{frame.where}: the states present rise from {before.counts[0]} to {frame.counts[0]}, "
            "but with model.moves: neighbour a lost state never returns; it fits moves: any"
        )
        for variant in list(variants.fitting):
            if dict(variant.parameters).get("moves") == "neighbour":
                variants.rule_out(variant, Topic.CONSERVED, problem, evidence)


def _doubt_constant_counts(run: Run, evidence: Evidence) -> None:
    states = len(run.distinct)
    if states > TELLING_CHANGES and len({frame.counts for frame in run.frames}) == 1:
        evidence.doubts.setdefault(
            "constant",
            f"{run.name}: its {states} different frames all have as many sites in each state, "
            "which this model does not conserve; is it the right one?",
        )


def check_conservation(runs: list[Run], variants: Variants, evidence: Evidence) -> None:
    model = variants.model
    for run in (run for run in runs if run.is_one_history):
        if model.has_labels:
            _check_lost_states(run, variants, evidence)
        elif model.conserved.particles:
            _check_history(run, model, evidence)
        else:
            _doubt_constant_counts(run, evidence)
    if model.conserved.particles:
        _check_between(runs, variants, evidence)
