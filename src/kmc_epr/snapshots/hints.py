"""What a study would have to say, for a column that contradicts it to fit."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from math import exp, log

import numpy as np
from scipy import optimize

from kmc_epr.base.arrays import Array
from kmc_epr.base.errors import KmcEprError
from kmc_epr.formats.listing import ENERGY
from kmc_epr.formats.stated_geometry import look_alikes, settings_of
from kmc_epr.models.loading import load_model
from kmc_epr.models.potts import POTTS
from kmc_epr.snapshots.hypothesis import Hypothesis, differs
from kmc_epr.snapshots.ranks import ranks_explaining

TEMPERATURES = (1e-2, 1e3)


def common_factor(stated: Array, expected: Array) -> float | None:
    """The ratio at a typical site."""
    moving = (stated > 0) & (expected > 0)
    return float(np.median(stated[moving] / expected[moving])) if moving.any() else None


def _temperature(own: Hypothesis, column: str, states: Array, stated: Array) -> float:
    """That at which the commonest wrong value is right, or else 0."""
    wrong = np.flatnonzero(differs(stated, expected := own.expected(column, states)))
    pairs = np.column_stack([stated, expected])[wrong]
    _, firsts, counts = np.unique(pairs, axis=0, return_index=True, return_counts=True)
    site = wrong[firsts[counts.argmax()]]

    def excess(logarithm: float) -> float:
        trial = own.with_parameters(temperature=exp(logarithm))
        return trial.expected(column, states)[site] - stated[site]

    low, high = map(log, TEMPERATURES)
    if not excess(low) < 0 < excess(high):
        return 0.0
    return float(f"{exp(optimize.brentq(excess, low, high, xtol=1e-6)):.5g}")


def _built_in(own: Hypothesis, kind: str, **values: object) -> Hypothesis:
    model = load_model(kind)
    kept = {name: dict(own.parameters).get(name, value) for name, value in model.defaults.items()}
    return Hypothesis(kind, model, tuple(kept.items()), own.lattice).with_parameters(**values)


def _other_models(own: Hypothesis) -> Iterator[tuple[str, Hypothesis]]:
    if own.kind in ("ising", POTTS):
        solver = _built_in(own, POTTS, moves="neighbour", states=own.rates.state_count)
        yield "model.kind: potts with moves: neighbour, as in SPPARKS's solvers", solver
    if own.rates.state_count == 2:
        yield "model.kind: ising", _built_in(own, "ising")
        yield "model.kind: kawasaki", _built_in(own, "kawasaki")
        yield "model.kind: exclusion with hop_rate: 1", _built_in(own, "exclusion", hop_rate=1)


def _candidates(
    own: Hypothesis, column: str, states: Array, stated: Array
) -> Iterator[tuple[str, Hypothesis]]:
    if column != ENERGY and own.temperature is not None:
        found = _temperature(own, column, states, stated)
        yield f"model.temperature: {found:g}", own.with_parameters(temperature=found)
    for other in look_alikes(own.lattice):
        yield settings_of(other, own.lattice), replace(own, lattice=other)
    yield from _other_models(own)


def _alternatives(
    own: Hypothesis, column: str, states: Array, stated: Array
) -> Iterator[tuple[str, Array]]:
    expected = own.expected(column, states)
    if column != ENERGY and (factor := common_factor(stated, expected)):
        yield (
            f"rates {factor:.4g} times the model's, as with another unit of time",
            factor * expected,
        )
    for words, other in _candidates(own, column, states, stated):
        with suppress(KmcEprError):  # a user's model need not work on another lattice
            yield words, other.expected(column, states)


def what_fits(own: Hypothesis, column: str, states: Array, stated: Array) -> str | None:
    """The single change that fits every site, or else all but some at the edges of ranks."""
    fewest, best = differs(stated, own.expected(column, states)).sum() / 2, None
    for words, expected in _alternatives(own, column, states, stated):
        wrong = np.flatnonzero(differs(stated, expected))
        if not len(wrong):
            return words
        if len(wrong) < fewest and ranks_explaining(own.lattice, wrong, own.reach(column)):
            fewest, best = len(wrong), words
    return best
