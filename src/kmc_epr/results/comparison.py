"""The bias: each observable under a splitting, less its value in the serial reference."""

from dataclasses import replace
from itertools import starmap
from math import inf
from typing import NamedTuple

import numpy as np

from kmc_epr.base.arrays import Array
from kmc_epr.estimates.estimate import TOO_SHORT, Estimate, Status
from kmc_epr.estimates.independent import bounds_between, difference, difference_of_bounds
from kmc_epr.methods.observables import PROFILES
from kmc_epr.methods.registry import BIAS_METHOD
from kmc_epr.rates.protocol import Conserved
from kmc_epr.results import notes
from kmc_epr.results.pools import Pool
from kmc_epr.results.rows import Row, Setting, bias_is_zero_by
from kmc_epr.splitting.schemes import SERIAL

PARTS, BOUNDS = ("split", SERIAL.name, BIAS_METHOD), ("value", "ci_low", "ci_high")
MOST_TIMES = 201
REFUTING_WIDTHS = 3  # half-widths from 0: a bias so clear overrules a symmetry


class Curves(NamedTuple):
    """Observables along time, or across two cells."""

    x: Array
    values: dict[str, Array]  # by observable, as [PARTS, BOUNDS, x]; NaN for a part that is absent


def _is_conserved(observable: str, states: tuple[str, ...], conserved: Conserved) -> bool:
    if observable in ("coverage", *(f"fraction_{empty}" for empty in states[:1])):
        return conserved.particles
    return conserved.every_state and observable in (f"fraction_{state}" for state in states)


def _bias(
    split: Estimate,
    serial: Estimate,
    name: str,
    setting: Setting,
    conserved: Conserved,
    is_proved: bool,
) -> tuple[Estimate, str]:
    bias, symmetry = difference(split, serial), bias_is_zero_by(setting)
    if _is_conserved(name, setting.states, conserved):
        return replace(Estimate.certain(0.0), status=Status.ZERO), notes.CONSERVED
    if is_proved:
        return replace(bias, flag="", status=Status.ZERO), notes.NO_BIAS.format(
            notes.ZERO[symmetry]
        )
    unobserved = Status.UNOBSERVED in (split.status, serial.status)
    if unobserved or bias.has_no_spread:
        unknown = replace(bias, ci_low=-inf, ci_high=inf, flag=TOO_SHORT, status=Status.UNOBSERVED)
        return unknown, notes.UNOBSERVED_BIAS
    if setting.times is None:
        return bias, notes.BIAS
    return bias, f"{notes.BIAS}, {notes.AT_THE_END.format(setting.times[-1])}"


def bias_rows(
    split: list[Row], serial: list[Row], setting: Setting, conserved: Conserved
) -> list[Row]:
    """From the rows of both processes' observables. The serial ones follow, under that name."""
    estimates = {row.quantity: row.estimate for row in split}
    pairs = {own.quantity: (estimates[own.quantity], own.estimate) for own in serial}
    # The check of the model's detailed balance sees only small patches, so it can be wrong.
    is_proved = bias_is_zero_by(setting) in setting.facts.symmetries and not any(
        not own.flag and 0 < REFUTING_WIDTHS * (own.ci_high - own.value) < abs(own.value)
        for own in starmap(difference, pairs.values())
    )
    rows = [
        Row(BIAS_METHOD, name, *_bias(*pair, name, setting, conserved, is_proved))
        for name, pair in pairs.items()
    ]
    return rows + [own._replace(method=SERIAL.name, note=notes.REFERENCE) for own in serial]


def _parts(split: Array | None, serial: Array | None) -> Array:
    absent = np.full(next(own.shape for own in (split, serial) if own is not None), np.nan)
    split, serial = (absent if own is None else own for own in (split, serial))
    return np.stack([split, serial, difference_of_bounds(split, serial)])


def courses(split: Pool | None, serial: Pool | None, setting: Setting) -> Curves:
    """A transient's observables over time."""
    pool = split or serial
    assert pool
    kept = np.unique(np.linspace(0, len(pool.time) - 1, MOST_TIMES).round().astype(int))

    def course(chains: Pool | None, trace: str) -> Array | None:
        return bounds_between(chains.draws[trace][:, kept]) if chains else None

    values = {
        own.name: _parts(course(split, own.trace), course(serial, own.trace))
        for own in setting.observables
        if own.trace in pool.draws
    }
    return Curves(pool.time[kept], values)


def profiles(split: Pool, serial: Pool) -> Curves:
    values = {
        PROFILES[name]: _parts(own, serial.profiles[name]) for name, own in split.profiles.items()
    }
    return Curves(split.position, values)
