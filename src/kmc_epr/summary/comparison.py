"""One set-up's observables, and their bias: their values less those of its reference."""

from dataclasses import replace
from math import inf, nan
from typing import Any

import numpy as np

from kmc_epr.base.arrays import Array
from kmc_epr.estimates.estimate import NOT_EQUILIBRATED, TOO_SHORT, Estimate, Status
from kmc_epr.estimates.statistics import (
    are_too_few,
    bounds_between,
    difference,
    difference_of_bounds,
    estimate_after_burn_in,
    estimate_between,
    find_burn_in,
    paired_bounds,
    variance_between,
)
from kmc_epr.formats.run_table import evenly
from kmc_epr.study.names import (
    BIAS,
    CHAINS,
    END,
    REFERENCE,
    REFERENCE_CHAINS,
    REFERENCE_STOPPED,
    STOPPED,
)
from kmc_epr.summary import notes
from kmc_epr.summary.source import (
    MOST_TIMES,
    Curves,
    Outline,
    PointSummary,
    Row,
    Runs,
    SetUp,
    Source,
)

FEWEST_ALIKE = 8  # fewer runs may all have one value by chance
REFUTING_WIDTHS = 3  # half-widths from 0: a bias so clear overrules a proof

Pairs = dict[str, tuple[Array, Array]]  # by observable: split and unsplit runs, as [pair, sample]


def _runs(source: Source, setup: SetUp | None, times: Array | None) -> Runs | None:
    if not setup or not setup.seeds:
        return None
    outline, seeds = source.outline, [source.series(setup, seed, times) for seed in setup.seeds]
    series = {name: values for name, values in seeds[0].items() if values.ndim == 1}
    for name in [name for name in seeds[0] if name not in series]:
        series[name] = np.concatenate([seed.pop(name) for seed in seeds])  # which frees memory
    time, skip = series["time"], 0
    if outline.burn_in is not None:
        skip = min(int(np.searchsorted(time, outline.burn_in * (1 - 1e-12))), len(time) - 1)
    elif not outline.is_transient:
        deciding = [name for name in outline.settling or [outline.history] if name in series]
        starts = [*outline.starts] * (len(series[outline.history]) // len(outline.starts))
        skip = max(find_burn_in((series[name] for name in deciding), starts), 1)
    return Runs(series, skip, outline.is_transient)


def _pairs(outline: Outline, setup: SetUp, split: Runs | None, serial: Runs | None) -> Pairs:
    """A reference may have more runs than this set-up, and those have no partner."""
    if not (outline.is_paired and split and serial):
        return {}
    seeds, pairs = len(setup.seeds), {}
    for name in set(outline.observables) & split.series.keys() & serial.series.keys():
        own, unsplit = split.series[name], serial.series[name]
        partners = [runs[: len(own) // seeds] for runs in np.split(unsplit, seeds)]
        pairs[name] = own, np.concatenate(partners)
    return pairs


def flagged(row: Row, flag: str) -> Row:
    """Adds a warning to a row, unless it is proved: a proof holds whatever is wrong with a run."""
    if row.estimate.status == Status.ZERO:
        return row
    return row._replace(estimate=replace(row.estimate, flag=flag))


def unobserved(estimate: Estimate) -> Estimate:
    return replace(estimate, ci_low=-inf, ci_high=inf, status=Status.UNOBSERVED)


def _mean(runs: Runs, name: str) -> Estimate:
    """Estimates a transient's value at its end, or the mean after the burn-in."""
    values = runs.series[name]
    if runs.is_transient:
        return estimate_between(values[:, -1])
    # A rate or an overlap looks back over the samples that it lacks at first.
    lacking = int(np.isnan(values).all(axis=0).argmin())
    return estimate_after_burn_in(values, max(runs.skip + max(lacking - 1, 0), lacking))


def _observed_rows(outline: Outline, runs: Runs, heading: str, errors: list[Row]) -> list[Row]:
    """Lists the errors and then the observables. A fault of the runs is a fault of them all."""
    means = {name: _mean(runs, name) for name in outline.observables if name in runs.series}
    are_constant = all(mean.has_no_spread for mean in means.values())
    if are_constant and all(row.estimate.status != Status.FINITE for row in errors):
        observed = [
            Row(heading, n, unobserved(mean), notes.UNOBSERVED) for n, mean in means.items()
        ]
    else:
        note = notes.AT_THE_END.format(runs.series["time"][-1]) if runs.is_transient else ""
        observed = [Row(heading, name, mean, note) for name, mean in means.items()]
    if any(mean.flag == NOT_EQUILIBRATED for mean in means.values()):
        return [flagged(row, NOT_EQUILIBRATED) for row in errors + observed]
    return [flagged(row, TOO_SHORT) if are_constant else row for row in errors + observed]


def _is_clear(bias: Estimate) -> bool:
    return not bias.flag and 0 < REFUTING_WIDTHS * (bias.ci_high - bias.value) < abs(bias.value)


def _at_rest(estimate: Estimate, stopped_share: float) -> Estimate:
    """Runs that have all stopped for good do tell their value, although it never varied."""
    if estimate.status != Status.UNOBSERVED or stopped_share < 1:
        return estimate
    return replace(estimate, ci_low=estimate.value, ci_high=estimate.value, status=Status.FINITE)


def _bias_rows(
    outline: Outline,
    setup: SetUp,
    split: list[Row],
    serial: list[Row],
    pairs: Pairs,
    facts: dict[str, Any],
) -> list[Row]:
    """Lists the biases and the reference's values, from both processes' observables."""
    estimates = {row.quantity: _at_rest(row.estimate, facts[STOPPED]) for row in split}
    references = {row.quantity: _at_rest(row.estimate, facts[REFERENCE_STOPPED]) for row in serial}
    biases = {name: difference(estimates[name], mean) for name, mean in references.items()}
    for name, (own, unsplit) in pairs.items():
        value, low, high = map(float, paired_bounds(own[:, -1], unsplit[:, -1]))
        biases[name] = replace(biases[name], value=value, ci_low=low, ci_high=high)
    provable = [name for name in biases if name not in outline.overlaps]
    # A proof rests on the model's detailed balance, whose check sees only small patches.
    is_proved = setup.no_bias and not any(_is_clear(biases[name]) for name in provable)
    are_many = min(facts[CHAINS], facts[REFERENCE_CHAINS]) >= FEWEST_ALIKE
    rows, is_settled = [], facts[STOPPED] == 1 or (outline.is_transient and are_many)
    for name, reference in references.items():
        bias, note = biases[name], notes.BIAS
        if name in outline.conserved:
            bias, note = Estimate(0.0, 0.0, 0.0, status=Status.ZERO), notes.CONSERVED
        elif is_proved and name in provable:
            bias = replace(bias, flag="", status=Status.ZERO)
            note = notes.NO_BIAS.format(setup.no_bias)
        elif Status.UNOBSERVED in (estimates[name].status, reference.status) or (
            bias.has_no_spread and not (bias.value and is_settled)
        ):
            bias, note = replace(unobserved(bias), flag=TOO_SHORT), notes.UNOBSERVED_BIAS
        elif setup.times is not None:
            note += f", {notes.AT_THE_END.format(setup.times[-1])}"
        rows.append(Row(BIAS, name, bias, note))
    return rows + [row._replace(note=notes.REFERENCE) for row in serial]


def side_by_side(split: Array | None, serial: Array | None) -> Array:
    """Stacks two curves and their difference, as [part, bound, x]. An absent one is NaN."""
    absent = np.full(next(curve.shape for curve in (split, serial) if curve is not None), nan)
    split, serial = (absent if curve is None else curve for curve in (split, serial))
    return np.stack([split, serial, difference_of_bounds(split, serial)])


def _courses(
    outline: Outline, shown: Runs, split: Runs | None, serial: Runs | None, pairs: Pairs
) -> Curves:
    time = shown.series["time"]
    kept = evenly(len(time), outline.most_times or len(time))
    course = Curves(time[kept], {})
    for name in (name for name in outline.observables if name in shown.series):
        both = [runs.series[name][:, kept] if runs else None for runs in (split, serial)]
        for curves, bounds in (
            (course.values, bounds_between),
            (course.variances, variance_between),
        ):
            curves[name] = side_by_side(*(None if x is None else bounds(x) for x in both))
        if name in pairs:
            course.values[name][-1] = paired_bounds(*(values[:, kept] for values in pairs[name]))
        sides, bias = [values for values in both if values is not None], course.values[name][-1]
        is_short = np.any([are_too_few(values) for values in sides], axis=0)
        if min(map(len, sides)) < FEWEST_ALIKE:
            is_chance = (bias[1] == bias[2]) & (bias[0] != 0)
            bias[1:, is_chance], is_short = [[-inf], [inf]], is_short | is_chance
        course.flags[name] = np.where(is_short & ~np.isnan(bias[0]), TOO_SHORT, "").astype(object)
    return course


def _history(outline: Outline, runs: Runs) -> dict[str, Array]:
    """Averages the main observable's course over the runs of each start."""
    time = runs.series["time"]
    history = runs.series[outline.history].reshape(-1, len(outline.starts), len(time)).mean(axis=0)
    thinned = slice(None, None, -(-len(time) // MOST_TIMES))
    return {"history": history[:, thinned].copy(), "history_time": time[thinned].copy()}


def summarise_setup(source: Source, setup: SetUp) -> PointSummary:
    outline, summary = source.outline, PointSummary()
    summary.facts = {"point": setup.name, CHAINS: 0, "burn_in": nan}
    if setup.times is not None:
        summary.facts[END] = setup.times[-1]
    split, serial = _runs(source, setup, setup.times), _runs(source, setup.reference, setup.times)
    pairs = _pairs(outline, setup, split, serial)
    if shown := split or serial:
        summary.rows = _observed_rows(outline, shown, setup.heading, source.errors(setup, shown))
        summary.curves = _history(outline, shown)
        summary.facts[CHAINS] = len(shown.series[outline.history])
        summary.facts[STOPPED] = source.stopped_share(setup, shown)
        summary.facts["burn_in"] = shown.series["time"][shown.skip]
        if outline.is_transient:
            summary.compared["course"] = _courses(outline, shown, split, serial, pairs)
    if split and serial and setup.reference and outline.measures_bias:
        observed = [row for row in summary.rows if row.method == setup.heading]
        reference = _observed_rows(outline, serial, REFERENCE, [])
        summary.facts[REFERENCE_CHAINS] = len(serial.series[outline.history])
        summary.facts[REFERENCE_STOPPED] = source.stopped_share(setup.reference, serial)
        summary.rows += _bias_rows(outline, setup, observed, reference, pairs, summary.facts)
    source.complete(setup, summary, split, serial)
    return summary
