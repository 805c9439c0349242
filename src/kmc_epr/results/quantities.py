"""The rows of the summary at one point: each method's quantities, with notes that explain them."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from math import inf, nan
from typing import Any, NamedTuple

import numpy as np

from kmc_epr.base.arrays import Array
from kmc_epr.estimates.statistics import (
    NOT_EQUILIBRATED,
    TOO_SHORT,
    Estimate,
    burn_in_samples,
    estimate_mean,
)

RATE_OF = {"A": "rer", "D": "discrepancy", "E": "epr"}
ROUNDING = 1e-12  # an EPR below this share of the RER is rounding error

ZERO = (
    "zero to rounding: the splitting keeps detailed balance, so the RER is the error that remains"
)
ZERO_LEADING = "zero to rounding at the leading order"
INFINITE = "infinite: some steps have no reverse (their rate is given by {}); use the RER"
MAY_HIDE = "a finite leading term can hide one-way steps of a higher order, and an infinite EPR"
IRREVERSIBLE = "RER alone, since the model itself breaks detailed balance: {}"
PRINTED = "the paper's appendix read literally; not the true value"


class Row(NamedTuple):
    method: str
    quantity: str
    estimate: Estimate
    note: str = ""


def find_burn_in(draws: Mapping[str, Array], starts: Sequence[str]) -> int:
    """The slowest series decides. Starts are kept apart, since their transients could cancel."""
    return max(
        burn_in_samples(draws[name][np.array(starts) == start].mean(axis=0))
        for name in ("coverage", "unlike_neighbours", "A")
        if name in draws
        for start in set(starts)
    )


def _entropy_note(epr: float, rer: float, facts: Mapping[str, Any], method: str) -> str:
    if epr == inf:
        return INFINITE.format("one_way_flux" if method == "exact" else "W")
    hides = facts["may_hide_one_way"] and method != "exact"
    if epr <= ROUNDING * rer:
        return f"{ZERO_LEADING}; {MAY_HIDE}" if hides else ZERO
    return MAY_HIDE if hides else ""


def coefficient_rows(draws: Mapping[str, Array], skip: int, facts: Mapping[str, Any]) -> list[Row]:
    """A, D, E and W from `expansion`."""
    a = estimate_mean(draws["A"][:, skip:]).not_negative()
    if a.value == 0:
        a = replace(a, flag=TOO_SHORT)  # no term was seen, which does not show that none exists
    if facts["violation"]:
        return [Row("expansion", "A", a, IRREVERSIBLE.format(facts["violation"]))]
    d, e, w = (estimate_mean(draws[name][:, skip:]) for name in "DEW")
    if np.isinf(draws["E"]).any():  # a reversible chain returns to any state that it has seen
        d = e = Estimate.certain(inf)
    elif e.value <= ROUNDING * a.value:
        e = replace(e, ess=a.ess, r_hat=a.r_hat, flag=a.flag)
    note = _entropy_note(e.value, a.value, facts, "expansion")
    return [
        Row("expansion", "A", a),
        Row("expansion", "D", d, note * (d.value == inf)),
        Row("expansion", "E", e.not_negative(), note),
        Row("expansion", "W", w.not_negative()),
    ]


def sampled_rows(
    draws: Mapping[str, Array], skip: int, facts: Mapping[str, Any], dt: float, states: list[str]
) -> list[Row]:
    rows = coefficient_rows(draws, skip, facts) if "A" in draws else []
    if "printed_A" in draws:
        rows += [
            Row("printed", name, estimate_mean(draws[f"printed_{name}"][:, skip:]), PRINTED)
            for name in "ADE"
        ]
    rows += [
        Row(
            row.method,
            RATE_OF[row.quantity],
            row.estimate.times(dt ** (facts["order"] - 1)),
            row.note,
        )
        for row in rows
        if row.quantity in RATE_OF
    ]
    if "direct_epr" in draws:
        epr = estimate_mean(draws["direct_epr"][:, max(skip, 1) :]).not_negative()
        epr = replace(epr, flag=TOO_SHORT) if epr.value == 0 else epr
        rows.append(
            Row("direct", "epr", epr, "infinite: some steps have no reverse" * (epr.value == inf))
        )

    names = {name: name for name in ("coverage", "unlike_neighbours", "correlation")}
    names |= {f"fraction_{i}": f"fraction_{state}" for i, state in enumerate(states)}
    method = "expansion" if "A" in draws else "simulation"
    observed = [
        Row(method, label, estimate_mean(draws[name][:, skip:]))
        for name, label in names.items()
        if name in draws
    ]
    # What is wrong with the chains is wrong with everything measured on them.
    shared = ""
    if any(row.estimate.flag == NOT_EQUILIBRATED for row in observed):
        shared = NOT_EQUILIBRATED
    elif all(row.estimate.ci_low == row.estimate.ci_high for row in observed):
        shared = TOO_SHORT  # nothing moved
    return [
        row._replace(estimate=replace(row.estimate, flag=shared or row.estimate.flag))
        for row in rows + observed
    ]


def exact_rows(values: Mapping[str, Array], facts: Mapping[str, Any]) -> list[Row]:
    if facts["violation"]:
        notes = {"rer": IRREVERSIBLE.format(facts["violation"])}
    else:
        note = _entropy_note(float(values["epr"]), float(values["rer"]), facts, "exact")
        notes = {"epr": note, "discrepancy": note * bool(values["epr"] == inf)}
    return [
        Row("exact", name, Estimate.certain(float(values[name])), notes.get(name, ""))
        for name in ("epr", "rer", "discrepancy", "one_way_flux", "tv")
        if name in values
    ]


def skipped_row(method: str, reason: str) -> Row:
    return Row(
        method, "epr", Estimate(nan, nan, nan, flag="out of reach"), f"out of reach: {reason}"
    )
