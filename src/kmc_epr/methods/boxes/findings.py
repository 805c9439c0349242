"""Runs a survey, and says what each of its sums is worth."""

from dataclasses import replace
from math import exp, inf, lgamma, nan

import numpy as np

from kmc_epr.base.arrays import Array
from kmc_epr.estimates.estimate import NOT_CONVERGED, OUT_OF_REACH, TOO_SHORT, Estimate, Status
from kmc_epr.methods.boxes.step import EPR, IN_ORDER, RER
from kmc_epr.methods.boxes.stratum import BATCHES
from kmc_epr.methods.boxes.survey import Survey
from kmc_epr.methods.boxes.weights import BoxWeights
from kmc_epr.methods.protocol import Finding, Goal
from kmc_epr.simulator.symmetry import Symmetry, symmetries_of
from kmc_epr.simulator.system import System

FEWEST_EFFECTIVE_BATCHES = 5

NONE_FITS = (
    "no box that spans a cut fits the budget: it has too many states, or makes too many moves in "
    "a step; raise run.budget or lower Δt"
)
TWO_OWNERS = "its EPR needs a move and its reverse to have one owner, as with hop_owner: bond"
ONE_WAY = "some steps have no reverse within a box, so the EPR may be infinite; use the RER"
BOUNDED = "{}; one random order ties all cuts together, so the interval is made of bounds"
UNSETTLED = (
    "not converged: boxes of up to {} sites, the largest that fit, still change it too much to "
    "give an interval; raise run.budget or lower Δt"
)


def _undefined(reason: str) -> Finding:
    return Finding(Estimate(nan, nan, nan, flag=OUT_OF_REACH, status=Status.UNDEFINED), reason)


def _finding(survey: Survey, rate: int) -> Finding:
    if not survey.strata:
        return _undefined(NONE_FITS)
    total, sites = survey.sum(rate), max(level.sites for level in survey.levels)
    if total.value == inf:
        return Finding(Estimate.certain(inf)) if survey.is_whole else _undefined(ONE_WAY)
    value, batches = max(total.value, 0.0), total.effective_batches
    if survey.has_enough_levels and total.unseen >= max(abs(total.value), total.truncation):
        upper = value + total.half_width
        return Finding(Estimate(value, 0, upper, batches, status=Status.UNOBSERVED))
    if not survey.has_enough_levels or not total.has_converged:
        estimate = Estimate(value, 0, inf, batches, flag=NOT_CONVERGED)
        return Finding(estimate, UNSETTLED.format(sites))
    if max(stratum.population for stratum in survey.strata) < 4 * BATCHES:
        return Finding(Estimate(value, 0, inf, batches, flag=TOO_SHORT))
    flag = TOO_SHORT if batches < FEWEST_EFFECTIVE_BATCHES else ""
    low, high = max(value - total.half_width, 0.0), value + total.half_width
    note = "one box holds the lattice" if survey.is_whole else f"boxes of up to {sites} sites"
    return Finding(Estimate(value, low, high, batches, flag=flag), note)


def _shuffled_finding(system: System, survey: Survey) -> Finding:
    """The RER of a random order that all cuts share, which two sums bound; see docs/method.md."""
    in_order = _finding(survey, IN_ORDER)
    # `apart` is the RER if each box drew an order for itself, and `known` that of a known order.
    apart, known = _finding(survey, RER).estimate, in_order.estimate
    if known.status != Status.FINITE or known.ci_high == inf:
        return in_order
    windows = len(system.scheme.windows(system.partition.colour_count))
    order_entropy = lgamma(windows + 1) / system.dt  # the most that not knowing the order can hide
    low = max(apart.ci_low, known.ci_low - order_entropy)
    high = min(known.ci_high, apart.ci_high + known.ci_high**2 * system.dt)
    hidden = exp(-known.value / order_entropy)
    value = apart.value * hidden + known.value - order_entropy * (1 - hidden)
    estimate = Estimate(min(max(value, low), high), low, high, known.ess, flag=known.flag)
    return Finding(estimate, BOUNDED.format(in_order.note))


def survey_boxes(
    system: System, frames: Array, goal: Goal, entropy: list[int]
) -> dict[str, Finding]:
    symmetries, zero = symmetries_of(system), Finding(Estimate.certain(0.0))
    wants_epr = system.reversible and "epr" in goal.quantities
    if Symmetry.COMMUTING in symmetries:
        return {"rer": zero, "epr": zero} if wants_epr else {"rer": zero}
    is_balanced = Symmetry.BALANCED in symmetries
    sums_epr = wants_epr and Symmetry.SAME_LAW in symmetries and not is_balanced
    rates = [RER]  # the sums whose accuracy counts
    if system.scheme.shuffled:  # neither sum is what a threshold is about
        rates, goal = [RER, IN_ORDER], replace(goal, threshold=None)
    elif sums_epr:
        rates = [RER, EPR] if "rer" in goal.quantities else [EPR]

    survey = Survey(system, frames, BoxWeights(system, sums_epr), goal, entropy)
    with np.errstate(invalid="ignore"):  # one-way steps make inf − inf
        survey.run(rates)
        is_bounded = system.scheme.shuffled and not survey.is_whole
        found = {"rer": _shuffled_finding(system, survey) if is_bounded else _finding(survey, RER)}
        if sums_epr:
            found["epr"] = _finding(survey, EPR)
        elif wants_epr:
            found["epr"] = zero if is_balanced else _undefined(TWO_OWNERS)
    return found
