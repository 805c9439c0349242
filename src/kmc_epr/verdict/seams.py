"""Judges the seams of some runs' lattices, as plain data."""

from dataclasses import dataclass
from math import inf

import numpy as np

from kmc_epr.estimates.seams import Patches
from kmc_epr.verdict.checks import ALARM_SHARE
from kmc_epr.verdict.judge import DECISIVE_WIDTHS
from kmc_epr.verdict.record import Judgement

LEVEL = 0.05


@dataclass
class Plane:
    """The excess of one measure on one plane."""

    state: int | None  # None stands for the unlike bonds
    halves_subdomain: bool  # its cut does, or else that is a subdomain's side
    offset: int  # from the cut, in unit cells
    excess: float
    half_width: float  # of intervals that hold for all planes at once


@dataclass
class SeamsVerdict:
    excess: float  # of the unlike bonds, on the cuts themselves
    ci_low: float
    ci_high: float
    judgement: Judgement
    worst: Plane
    largest_possible: float  # on any plane
    more_runs: float  # times as many would decide


def _planes(patches: Patches, states: list[int]) -> list[Plane]:
    excesses = {int(kind): patches.excess(kind) for kind in np.unique(patches.cut % 2)}
    checks = [
        (kind, measure, plane)
        for kind, excess in excesses.items()
        for measure, plane in np.argwhere(patches.is_judged(kind) & ~np.isnan(excess.value))
    ]
    tail = LEVEL / 2 / max(len(checks), 1)
    half_widths = {kind: excess.half_width(tail) for kind, excess in excesses.items()}
    return [
        Plane(
            [None, *states][measure],
            bool(kind),
            int(patches.planes[plane]),
            float(excesses[kind].value[measure, plane]),
            float(half_widths[kind][measure, plane]),
        )
        for kind, measure, plane in checks
    ]


def judge_seams(patches: Patches, states: list[int], is_complete: bool) -> SeamsVerdict | None:
    """Gives None if the middles have no unlike bonds. `is_complete` if all axes are there."""
    both, on_cuts = patches.excess(), (0, np.flatnonzero(patches.planes == 0)[0])
    if np.isnan(excess := float(both.value[on_cuts])):
        return None
    planes, half_width = _planes(patches, states), float(both.half_width()[on_cuts])
    clearest = max(planes, key=lambda plane: abs(plane.excess) - plane.half_width)
    least_sure = max(planes, key=lambda plane: abs(plane.excess) + plane.half_width)
    largest = abs(least_sure.excess) + least_sure.half_width
    if (least := abs(clearest.excess) - clearest.half_width) > ALARM_SHARE:
        judgement = Judgement.BEYOND
    else:
        # The two cuts of a subdomain differ, so neither vouches for the other.
        has_both_cuts = len({plane.halves_subdomain for plane in planes}) == 2
        is_within = largest <= ALARM_SHARE and is_complete and has_both_cuts
        judgement = Judgement.WITHIN if is_within else Judgement.UNDECIDED
    worst = clearest if least > 0 else least_sure
    room = abs(ALARM_SHARE - abs(worst.excess) * (least > 0))
    more = (DECISIVE_WIDTHS * worst.half_width / room) ** 2 if room else inf
    more = max(more, 2) if judgement == Judgement.UNDECIDED else 1
    interval = excess - half_width, excess + half_width
    return SeamsVerdict(excess, *interval, judgement, worst, largest, more)
