"""The summary's rows at one point: each method's quantities, with a status and its note."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from math import inf, nan
from typing import NamedTuple

from kmc_epr.base.arrays import Array
from kmc_epr.estimates.estimate import NOT_EQUILIBRATED, OUT_OF_REACH, TOO_SHORT, Estimate, Status
from kmc_epr.estimates.independent import estimate_between, mean_over_steps
from kmc_epr.estimates.statistics import estimate_after_burn_in, find_burn_in
from kmc_epr.methods.observables import BIAS_PREFIX, Observables
from kmc_epr.methods.protocol import Finding, Method, Quantity, Sampler, Section, Solver, Surveyor
from kmc_epr.methods.registry import DEFAULT_METHOD, METHODS, comparing, samplers, solvers
from kmc_epr.results import notes
from kmc_epr.results.layout import STEP_LENGTH
from kmc_epr.splitting.symmetry import Symmetry
from kmc_epr.study.facts import Facts

Draws = Mapping[str, Array]  # by trace, as [chain, sample]


class Row(NamedTuple):
    method: str
    quantity: str
    estimate: Estimate
    note: str = ""

    def fields(self) -> dict[str, float | str]:
        """The estimate and its note, as plain numbers and text."""
        return vars(self.estimate) | {"status": self.estimate.status.value, "note": self.note}


class Setting(NamedTuple):
    """What the rows of one point depend on, besides its numbers."""

    states: tuple[str, ...]
    dt: float
    facts: Facts
    observables: Sequence[Quantity] = ()
    moves: tuple[str, ...] = ()  # the names of their rates
    times: Array | None = None  # of the samples, if the run is transient

    def keeps(self, quantity: Quantity) -> bool:
        return (
            self.times is None or quantity.has_run_mean or quantity.section == Section.OBSERVABLES
        )


def automatic_burn_in(draws: Draws, methods: Sequence[str], starts: Sequence[str]) -> int:
    """The samples to skip. `starts` names each chain's start."""
    deciding = [
        n for m in (Observables, *samplers(methods)) for n in m.decides_burn_in if n in draws
    ]
    return find_burn_in((draws[name] for name in deciding), starts)


def _row(
    method: Method,
    quantity: Quantity,
    estimate: Estimate,
    is_unobserved: bool,
    symmetries: frozenset[Symmetry],
    setting: Setting,
) -> Row:
    if estimate.value == inf:
        estimate, note = replace(estimate, status=Status.INFINITE), notes.INFINITE
    elif quantity.zero_by in symmetries:
        estimate, note = replace(estimate, status=Status.ZERO), notes.ZERO[quantity.zero_by]
    elif is_unobserved:
        estimate = replace(estimate, ci_low=-inf, ci_high=inf, status=Status.UNOBSERVED)
        note = notes.UNOBSERVED_STUCK if isinstance(method, Solver) else notes.UNOBSERVED
    else:
        note = method.caveat(quantity, symmetries)
        if setting.facts.violation and quantity.section != Section.OBSERVABLES:
            note = notes.IRREVERSIBLE.format(setting.facts.violation)
    if quantity.non_negative:
        estimate = estimate.not_negative()
    if setting.times is not None and estimate.status == Status.FINITE:
        is_error = quantity.section != Section.OBSERVABLES
        note = notes.RUN_MEAN if is_error else notes.AT_THE_END.format(setting.times[-1])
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
        return {own: _mean(method, own, draws, skip, setting) for own in quantities}
    # With one Δt, a leading term is its coefficient's estimate scaled.
    coefficients = {own.trace: replace(own, is_leading_term=False) for own in quantities}
    means = {trace: _mean(method, own, draws, skip, setting) for trace, own in coefficients.items()}
    scale = setting.dt ** (setting.facts.order - 1)
    return {
        q: means[q.trace].times(scale) if q.is_leading_term else means[q.trace] for q in quantities
    }


def _never_vary(means: Iterable[Estimate]) -> bool:
    return all(mean.has_no_spread for mean in means)


def _flagged(row: Row, flag: str) -> Row:
    """A proof holds whatever is wrong with the run."""
    if row.estimate.status == Status.ZERO:
        return row
    return row._replace(estimate=replace(row.estimate, flag=flag))


def _sampled(
    method: Sampler, means: dict[Quantity, Estimate], saw_nothing: bool, setting: Setting
) -> list[Row]:
    rows, symmetries = [], frozenset(setting.facts.symmetries)
    for quantity, mean in means.items():
        # An error is a sum of terms that may be rare, so a sum of none does not show that it is 0.
        is_error = quantity.section != Section.OBSERVABLES
        unobserved = saw_nothing or (is_error and mean.value == 0)
        row = _row(method, quantity, mean, unobserved, symmetries, setting)
        rows.append(_flagged(row, TOO_SHORT) if saw_nothing else row)
    return rows


def method_rows(method: Sampler, draws: Draws, skip: int, setting: Setting) -> list[Row]:
    """One sampler's rows, from the samples after the first `skip`."""
    means = _means(method, draws, skip, setting)
    return _sampled(method, means, _never_vary(means.values()), setting)


def observed_means(draws: Draws, skip: int, setting: Setting) -> dict[Quantity, Estimate]:
    """Of every observable that was sampled; for a transient, at its end."""
    sampled = [own for own in setting.observables if own.trace in draws]
    if setting.times is not None:
        return {own: estimate_between(draws[own.trace][:, -1]) for own in sampled}
    # A move has no rate until some time has passed.
    skips = {own: max(skip, 1) if own.name in setting.moves else skip for own in sampled}
    return {own: estimate_after_burn_in(draws[own.trace], skips[own]) for own in sampled}


def observables_heading(methods: Sequence[str]) -> str:
    """The method under which the observables are listed."""
    return DEFAULT_METHOD if DEFAULT_METHOD in methods else Observables.name


def unsplit_rows(methods: Sequence[str], setting: Setting) -> list[Row]:
    """The errors of the serial process, for the methods that would have sampled them."""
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


def sampled_rows(methods: Sequence[str], draws: Draws, skip: int, setting: Setting) -> list[Row]:
    """The rows of a job's methods, and then the observables."""
    others = samplers(methods)
    rows = [row for method in others for row in method_rows(method, draws, skip, setting)]
    observed = observed_means(draws, skip, setting)
    are_constant = _never_vary(observed.values())
    saw_nothing = are_constant and all(row.estimate.status != Status.FINITE for row in rows)
    rows += [
        row._replace(method=observables_heading(methods))
        for row in _sampled(METHODS[comparing()[0]], observed, saw_nothing, setting)
    ]
    # What is wrong with the chains is wrong with everything measured on them.
    if any(mean.flag == NOT_EQUILIBRATED for mean in observed.values()):
        return [_flagged(row, NOT_EQUILIBRATED) for row in rows]
    return [_flagged(row, TOO_SHORT) for row in rows] if are_constant else rows


def is_stuck(solution: Mapping[str, float]) -> bool:
    """Whether every value is exactly 0, as it is for a lone state that no move leaves."""
    return not any(solution.values())


def bias_is_zero_by(setting: Setting) -> Symmetry:
    return Symmetry.SAME_LAW if setting.times is None else Symmetry.COMMUTING


def solved_rows(solver: Solver, values: Mapping[str, float], setting: Setting) -> list[Row]:
    symmetries = frozenset(setting.facts.symmetries) - solver.refutes(values, setting.dt)
    errors = [own for own in solver.quantities() if own.trace in values]
    stuck = is_stuck({own.trace: values[own.trace] for own in errors})
    zero_by = bias_is_zero_by(setting)
    biases = [
        Quantity(BIAS_PREFIX + q.name, BIAS_PREFIX + q.trace, zero_by=zero_by)
        for q in setting.observables
    ]
    return [
        _row(
            solver, q, Estimate.certain(values[q.trace]), stuck and q in errors, symmetries, setting
        )
        for q in (*errors, *setting.observables, *biases)
        if q.trace in values
    ]


def _surveyed(method: Surveyor, quantity: Quantity, finding: Finding, setting: Setting) -> Row:
    (estimate, note), symmetries = finding, frozenset(setting.facts.symmetries)
    if quantity.zero_by in symmetries:
        estimate, note = Estimate.certain(0.0), ""
    elif estimate.status == Status.UNDEFINED:
        return Row(method.name, quantity.name, estimate, notes.OUT_OF_REACH.format(note))
    row = _row(
        method, quantity, estimate, estimate.status == Status.UNOBSERVED, symmetries, setting
    )
    return row._replace(note=note or row.note)


def surveyed_rows(
    method: Surveyor, findings: Mapping[str, Finding], of_chains: Sequence[Row], setting: Setting
) -> list[Row]:
    """`of_chains` are the rows of the chains that its frames came from, whose faults they share."""
    quantities = [own for own in method.quantities() if own.name in findings]
    rows = [_surveyed(method, own, findings[own.name], setting) for own in quantities]
    if any(row.estimate.flag == NOT_EQUILIBRATED for row in of_chains):
        return [row if row.estimate.flag else _flagged(row, NOT_EQUILIBRATED) for row in rows]
    return rows


def skipped_row(method: str, reason: str, setting: Setting) -> Row:
    names = [quantity.name for quantity in METHODS[method].quantities()]
    nothing = Estimate(nan, nan, nan, flag=OUT_OF_REACH, status=Status.UNDEFINED)
    main = "epr" if setting.times is None else "rer"
    quantity = main if main in names else names[0]
    return Row(method, quantity, nothing, notes.OUT_OF_REACH.format(reason))
