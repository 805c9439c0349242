"""The summary's rows of each method at one point, with a status and its note."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from math import inf, nan
from typing import NamedTuple

from kmc_epr.base.arrays import Array
from kmc_epr.estimates.estimate import NOT_EQUILIBRATED, OUT_OF_REACH, TOO_SHORT, Estimate, Status
from kmc_epr.estimates.statistics import estimate_between, mean_over_steps
from kmc_epr.methods.observables import BIAS_PREFIX
from kmc_epr.methods.protocol import (
    Finding,
    Method,
    Observables,
    Quantity,
    Sampler,
    Solver,
    Surveyor,
)
from kmc_epr.methods.registry import METHODS, samplers, solvers
from kmc_epr.run.layout import STEP_LENGTH
from kmc_epr.simulator.system import Symmetry
from kmc_epr.study.lattice_points import Facts
from kmc_epr.summary import notes
from kmc_epr.summary.comparison import flagged, unobserved
from kmc_epr.summary.source import Row

Draws = Mapping[str, Array]  # by trace, as [chain, sample]

ZERO_NOTES = {
    Symmetry.BALANCED: "zero by symmetry: the splitting keeps detailed balance, so the RER is the "
    "error that remains",
    Symmetry.COMMUTING: "zero by symmetry: no site affects another, so the splitting is exact",
    Symmetry.SAME_LAW: "zero by symmetry: the splitting keeps the model's stationary law",
    Symmetry.TWO_WAY: "zero by symmetry: every step has a reverse",
}


class Setting(NamedTuple):
    """What the rows of one point depend on, besides its numbers."""

    dt: float
    facts: Facts
    times: Array | None = None  # of the samples, if the run is transient

    @property
    def bias_is_zero_by(self) -> Symmetry:
        return Symmetry.SAME_LAW if self.times is None else Symmetry.COMMUTING

    def keeps(self, quantity: Quantity) -> bool:
        return self.times is None or quantity.has_run_mean or not quantity.is_error


def settling_traces(methods: Sequence[str]) -> list[str]:
    """Names the traces that decide the burn-in of chains with these methods."""
    of_methods = (name for method in samplers(methods) for name in method.decides_burn_in)
    return [*Observables.decides_burn_in, *of_methods]


def _row(
    method: Method, quantity: Quantity, estimate: Estimate, is_unobserved: bool, setting: Setting
) -> Row:
    if estimate.value == inf:
        estimate, note = replace(estimate, status=Status.INFINITE), notes.INFINITE
    elif quantity.zero_by and quantity.zero_by in setting.facts.symmetries:
        estimate, note = replace(estimate, status=Status.ZERO), ZERO_NOTES[quantity.zero_by]
    elif is_unobserved:
        estimate = unobserved(estimate)
        note = notes.UNOBSERVED_STUCK if isinstance(method, Solver) else notes.UNOBSERVED
    elif setting.times is not None:
        note = notes.RUN_MEAN if quantity.is_error else notes.AT_THE_END.format(setting.times[-1])
    elif setting.facts.violation and quantity.is_error:
        note = notes.IRREVERSIBLE.format(setting.facts.violation)
    else:
        note = method.caveat(quantity, frozenset(setting.facts.symmetries))
    if quantity.non_negative:
        estimate = estimate.not_negative()
    return Row(method.name, quantity.name, estimate, note)


def _mean(
    method: Sampler, quantity: Quantity, draws: Draws, skip: int, setting: Setting
) -> Estimate:
    values, step_lengths = draws[quantity.trace], draws.get(STEP_LENGTH, setting.dt)
    if quantity.is_leading_term:
        values = values * step_lengths ** (setting.facts.order - 1)
    if setting.times is None:
        return method.estimate(values, skip)
    if quantity.has_run_mean:
        return estimate_between(mean_over_steps(values, setting.times, step_lengths))
    return estimate_between(values[:, -1])


def _means(method: Sampler, draws: Draws, skip: int, setting: Setting) -> dict[Quantity, Estimate]:
    quantities = [q for q in method.quantities() if q.trace in draws and setting.keeps(q)]
    if STEP_LENGTH in draws:
        return {q: _mean(method, q, draws, skip, setting) for q in quantities}
    # With one Δt, a leading term is its coefficient's estimate scaled.
    coefficients = {q.trace: replace(q, is_leading_term=False) for q in quantities}
    means = {trace: _mean(method, q, draws, skip, setting) for trace, q in coefficients.items()}
    scale = setting.dt ** (setting.facts.order - 1)
    return {
        q: means[q.trace].times(scale) if q.is_leading_term else means[q.trace] for q in quantities
    }


def method_rows(method: Sampler, draws: Draws, skip: int, setting: Setting) -> list[Row]:
    """Returns one sampler's rows, from the samples after the first `skip`."""
    means, rows = _means(method, draws, skip, setting), []
    saw_nothing = all(mean.has_no_spread for mean in means.values())
    for quantity, mean in means.items():
        # An error is a sum of terms that may be rare, so a sum of none does not show that it is 0.
        is_unobserved = saw_nothing or (quantity.is_error and mean.value == 0)
        row = _row(method, quantity, mean, is_unobserved, setting)
        rows.append(flagged(row, TOO_SHORT) if saw_nothing else row)
    return rows


def unsplit_rows(methods: Sequence[str], setting: Setting) -> list[Row]:
    """Lists the errors of the serial process, for the methods that would have sampled them."""
    zero = Estimate(0.0, 0.0, 0.0, status=Status.ZERO)
    return [
        Row(name, quantity.name, zero, notes.UNSPLIT)
        for name in methods
        for quantity in METHODS[name].quantities()
        if not solvers([name])
        and setting.keeps(quantity)
        and quantity.zero_by in setting.facts.symmetries
        and (quantity.has_run_mean or not setting.facts.violation)
    ]


def is_stuck(solution: Mapping[str, float]) -> bool:
    """Whether every value is exactly 0, as it is for a lone state that no move leaves."""
    return not any(solution.values())


def solved_rows(
    solver: Solver,
    values: Mapping[str, float],
    observables: Mapping[str, str],
    overlaps: Sequence[str],
    setting: Setting,
) -> list[Row]:
    """Lists a solver's errors, observables and biases. `observables` gives each one's trace."""
    standing = set(setting.facts.symmetries) - solver.refutes(values, setting.dt)
    setting = setting._replace(facts=replace(setting.facts, symmetries=tuple(standing)))
    errors = [q for q in solver.quantities() if q.trace in values]
    stuck = is_stuck({q.trace: values[q.trace] for q in errors})
    plain = [Quantity(name, trace) for name, trace in observables.items()]
    zero_by = {name: setting.bias_is_zero_by for name in observables if name not in overlaps}
    biases = [
        Quantity(BIAS_PREFIX + q.name, BIAS_PREFIX + q.trace, zero_by=zero_by.get(q.name))
        for q in plain
    ]
    return [
        _row(solver, q, Estimate.certain(values[q.trace]), stuck and q in errors, setting)
        for q in (*errors, *plain, *biases)
        if q.trace in values
    ]


def _surveyed(method: Surveyor, quantity: Quantity, finding: Finding, setting: Setting) -> Row:
    estimate, note = finding
    if quantity.zero_by in setting.facts.symmetries:
        estimate, note = Estimate.certain(0.0), ""
    elif estimate.status == Status.UNDEFINED:
        return Row(method.name, quantity.name, estimate, notes.OUT_OF_REACH.format(note))
    row = _row(method, quantity, estimate, estimate.status == Status.UNOBSERVED, setting)
    return row._replace(note=note or row.note)


def surveyed_rows(
    method: Surveyor, findings: Mapping[str, Finding], of_chains: Sequence[Row], setting: Setting
) -> list[Row]:
    """Lists a surveyor's rows, which share the faults of the chains that its frames came from."""
    quantities = [q for q in method.quantities() if q.name in findings]
    rows = [_surveyed(method, q, findings[q.name], setting) for q in quantities]
    if any(row.estimate.flag == NOT_EQUILIBRATED for row in of_chains):
        return [row if row.estimate.flag else flagged(row, NOT_EQUILIBRATED) for row in rows]
    return rows


def skipped_row(method: str, reason: str, setting: Setting) -> Row:
    names = [quantity.name for quantity in METHODS[method].quantities()]
    nothing = Estimate(nan, nan, nan, flag=OUT_OF_REACH, status=Status.UNDEFINED)
    main = "epr" if setting.times is None else "rer"
    quantity = main if main in names else names[0]
    return Row(method, quantity, nothing, notes.OUT_OF_REACH.format(reason))
