"""Runs a survey, and says what each of its sums is worth."""

from dataclasses import replace
from math import inf, nan

import numpy as np

from kmc_epr.base.arrays import Array
from kmc_epr.estimates.estimate import NOT_CONVERGED, OUT_OF_REACH, TOO_SHORT, Estimate, Status
from kmc_epr.methods.boxes.shapes import Layers
from kmc_epr.methods.boxes.shuffled import with_shared_order
from kmc_epr.methods.boxes.stratum import BATCHES
from kmc_epr.methods.boxes.survey import Survey
from kmc_epr.methods.boxes.weights import EPR, IN_ORDER, RER, Scales
from kmc_epr.methods.protocol import Finding, Goal
from kmc_epr.splitting.symmetry import Symmetry, symmetries_of
from kmc_epr.splitting.system import System

FEWEST_EFFECTIVE_BATCHES = 5

NONE_FITS = (
    "no box that spans a cut fits the budget: it has too many states, or makes too many moves in "
    "a step; raise run.budget or lower Δt"
)
TWO_OWNERS = "its EPR needs a move and its reverse to have one owner, as with hop_owner: bond"
ONE_WAY = "some steps have no reverse within a box, so the EPR may be infinite; use the RER"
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
        return Finding(
            Estimate(value, 0, inf, batches, flag=NOT_CONVERGED), UNSETTLED.format(sites)
        )
    if max(stratum.population for stratum in survey.strata) < 4 * BATCHES:
        return Finding(Estimate(value, 0, inf, batches, flag=TOO_SHORT))
    flag = TOO_SHORT if batches < FEWEST_EFFECTIVE_BATCHES else ""
    low, high = max(value - total.half_width, 0.0), value + total.half_width
    note = "one box holds the lattice" if survey.is_whole else f"boxes of up to {sites} sites"
    return Finding(Estimate(value, low, high, batches, flag=flag), note)


def _aim(system: System, goal: Goal, has_entropy: bool) -> tuple[list[int], Goal]:
    """The sums whose accuracy counts, and how."""
    if system.scheme.shuffled:  # neither sum is what a threshold is about
        return [RER, IN_ORDER], replace(goal, threshold=None)
    if not has_entropy or Symmetry.BALANCED in symmetries_of(system):
        return [RER], goal
    return [RER, EPR] if "rer" in goal.quantities else [EPR], goal


def _findings(system: System, survey: Survey, has_entropy: bool) -> dict[str, Finding]:
    found = {"rer": _finding(survey, RER)}
    if system.scheme.shuffled and not survey.is_whole:
        windows = len(system.scheme.windows(system.partition.colour_count))
        found["rer"] = with_shared_order(
            found["rer"], _finding(survey, IN_ORDER), windows, system.dt
        )
    if has_entropy:  # R is Q for a scheme that reads the same backwards
        is_zero = Symmetry.BALANCED in symmetries_of(system)
        found["epr"] = Finding(Estimate.certain(0.0)) if is_zero else _finding(survey, EPR)
    return found


def survey_boxes(
    system: System, frames: Array, goal: Goal, entropy: list[int]
) -> dict[str, Finding]:
    wants_entropy = system.reversible and "epr" in goal.quantities
    has_entropy = wants_entropy and Symmetry.SAME_LAW in symmetries_of(system)
    if Symmetry.COMMUTING in symmetries_of(system):
        names = ("rer", "epr") if wants_entropy else ("rer",)
        return dict.fromkeys(names, Finding(Estimate.certain(0.0)))
    layers, random = Layers(system.lattice), np.random.default_rng(entropy)
    scales = Scales(system, layers, has_entropy)
    survey = Survey(system, frames, scales, layers, *_aim(system, goal, has_entropy), random)
    with np.errstate(invalid="ignore"):  # one-way steps make inf − inf
        survey.run()
        found = _findings(system, survey, has_entropy)
    if wants_entropy and not has_entropy:
        found["epr"] = _undefined(TWO_OWNERS)
    return found
