"""Reads what a study asks to have measured, and refuses what cannot be."""

import re
from math import floor

from kmc_epr.base.errors import KmcEprError
from kmc_epr.methods.observables import (
    ALL,
    BIAS_PREFIX,
    EDGES,
    EXPONENT,
    PROFILES,
    RADIUS,
    SIZE,
    SIZES,
    every_observable,
    overlap_name,
)
from kmc_epr.methods.protocol import Quantity
from kmc_epr.methods.registry import METHODS, extra_observables, solvers
from kmc_epr.models.model_file import ModelFile
from kmc_epr.simulator.extras import Extras
from kmc_epr.simulator.rates import Rates
from kmc_epr.study.loading import LoadedStudy
from kmc_epr.study.schema import Study
from kmc_epr.study.timing import common_multiple, is_whole

# What a trace holds besides its quantities, and the names that mean something for any model.
OTHER_NAMES = (
    *(ALL, "chain", "time", "x", "y", "z", "basis", "final_state", "frames", "frame_time"),
    *("step_length", "steps_taken", SIZE, SIZES, "position", *PROFILES, *PROFILES.values()),
    *(RADIUS, EXPONENT),
)


def _check_lag(lag: float, study: Study, steps: list[float]) -> None:
    if study.sweep.nstop:
        raise KmcEprError(
            "observables.lags: under nstop the steps vary in length, so no lag is a whole number "
            "of them; give sweep.dt"
        )
    if misfits := [dt for dt in steps if dt and not is_whole(lag / dt)]:
        unit = common_multiple(steps)
        nearest = [f"{n * unit:.12g}" for n in (floor(lag / unit), floor(lag / unit) + 1) if n]
        raise KmcEprError(
            f"observables.lags: {lag:.12g} is no whole number of steps of dt = {misfits[0]:.12g}; "
            f"the nearest that {'are' if len(nearest) > 1 else 'is'}, for each dt: "
            + " and ".join(nearest)
        )
    run, is_solved = study.run, 0 < len(study.methods) == len(solvers(study.methods))
    # The burn-in that is found takes at most half of a run.
    settled = run.time / 2 if run.burn_in is None else run.time - run.burn_in
    longest = run.time if run.is_transient else settled / 2
    if lag > longest and (run.is_transient or not is_solved):
        raise KmcEprError(
            f"observables.lags: this run allows lags up to {longest:g}, and not {lag:g}; "
            "raise run.time"
        )


def read_extras(loaded: LoadedStudy, model: ModelFile, steps: list[float]) -> Extras:
    study, wanted = loaded.study, loaded.study.observables
    lags, keep_frames = tuple(sorted(wanted.lags or ())), study.run.keep_frames or 0.0
    for lag in lags:
        _check_lag(lag, study, steps)
    if wanted.islands and model.has_labels:
        raise KmcEprError(
            "observables.islands: this model has no empty sites; its grains are always counted"
        )
    if keep_frames > study.run.time:
        raise KmcEprError(f"run.keep_frames: {keep_frames:g} is longer than run.time; lower it")
    if not (wanted.file or loaded.inline.functions):
        return Extras(lags=lags, islands=wanted.islands, keep_frames=keep_frames)
    from kmc_epr.study.own_functions import copy_functions  # most studies are spared its imports

    path = loaded.locate(wanted.file) if wanted.file else None
    names, content, pickled = copy_functions(path, loaded.inline.functions)
    return Extras(names, content, lags, wanted.islands, keep_frames, pickled)


def asked_observables(extras: Extras) -> list[str]:
    """Those that a study has only because it asks for them."""
    names = [q.name for group in extra_observables(extras) for q in group.quantities()]
    return [*names, *map(overlap_name, extras.lags)]


def observables_of(rates: Rates, extras: Extras, is_transient: bool) -> list[Quantity]:
    found, more = every_observable(rates), asked_observables(extras)
    if is_transient and any(quantity.name == RADIUS for quantity in found):
        more.append(EXPONENT)
    return found + [Quantity(name, name) for name in more]


def check_names(observables: list[Quantity], extras: Extras) -> None:
    """A function's name becomes that of a trace, and some file systems ignore its case."""
    quantities = [*observables, *(q for method in METHODS.values() for q in method.quantities())]
    names = [name.casefold() for q in quantities for name in {q.name, q.trace}]
    for name in extras.functions:
        is_taken = names.count(name.casefold()) > 1 or name.casefold() in OTHER_NAMES
        is_view = re.fullmatch(rf"(position|{'|'.join(PROFILES)})_\d+", name)
        if is_taken or is_view or name.startswith(BIAS_PREFIX) or name.endswith(EDGES):
            raise KmcEprError(
                f"observables: the results use the name `{name}`; rename the function"
            )
