"""A source of runs: a set-up, a seed and times go in, and named series come out.

The bias, its intervals, the advice, the figures and the report need no more than that. Our own
simulator is one source; see simulated.py.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from kmc_epr.base.arrays import Array
from kmc_epr.estimates.estimate import Estimate
from kmc_epr.study.names import Label

Series = dict[str, Array]  # `time` as [sample], and each observable as [run, sample]

MOST_TIMES = 201  # of a curve


@dataclass(frozen=True)
class SetUp:
    """One way to run the model: a point of the sweep, or the reference that it is held against."""

    name: str  # tells it from the study's other set-ups; the summary's `point`
    seeds: Sequence[int]
    coordinates: dict[str, Label] = field(default_factory=dict)  # along the study's axes
    times: Array | None = None  # at which a transient is read, from 0
    reference: SetUp | None = None
    no_bias: str = ""  # the reason, if it is proved to have none
    heading: str = "simulation"  # the method under which the summary lists its observables


@dataclass(frozen=True)
class Outline:
    """What is known of a study before anything runs."""

    name: str
    model: str
    axes: dict[str, list[Label]]  # the last one is the step
    setups: Sequence[SetUp]  # in C order over the axes
    observables: Sequence[str]  # a set-up may lack some
    history: str  # the observable whose course is kept
    is_transient: bool
    burn_in: float | None = None  # of a stationary run; None to find it
    settling: Sequence[str] = ()  # the series that decide the burn-in, if not `history` alone
    starts: Sequence[str] = ("start",)  # the runs of a seed take turns among these
    conserved: Sequence[str] = ()  # the observables that cannot change
    overlaps: Sequence[str] = ()  # those of two times, whose bias no symmetry rules out
    measures_bias: bool = True  # if not, a reference is only drawn beside its set-up
    is_paired: bool = False  # a seed's n-th run starts as the reference's n-th does
    most_times: int | None = MOST_TIMES  # of a course; a longer one is thinned
    attributes: dict[str, Any] = field(default_factory=dict)  # more for the summary


@dataclass(frozen=True)
class Runs:
    """The series of all of a set-up's seeds."""

    series: Series
    skip: int  # the samples of the burn-in
    is_transient: bool


class Row(NamedTuple):
    method: str
    quantity: str
    estimate: Estimate
    note: str = ""

    def fields(self) -> dict[str, float | str]:
        """Returns the estimate and its note, as plain numbers and text."""
        return vars(self.estimate) | {"status": self.estimate.status.value, "note": self.note}


@dataclass
class Curves:
    """Observables of a set-up and its reference, along time or across two cells."""

    x: Array
    values: dict[str, Array]  # by observable, as [part, bound, x]; see comparison.py
    # Only of a course:
    variances: dict[str, Array] = field(default_factory=dict)  # between single runs, likewise
    flags: dict[str, Array] = field(default_factory=dict)  # of the bias, as [x]
    margins: dict[str, Array] = field(default_factory=dict)  # likewise; see matching.py


@dataclass
class PointSummary:
    """What the summary holds about one set-up."""

    rows: list[Row] = field(default_factory=list)
    facts: dict[str, Any] = field(default_factory=dict)
    curves: dict[str, Array] = field(default_factory=dict)
    compared: dict[str, Curves] = field(default_factory=dict)  # by one of CURVE_KINDS


class Source(ABC):
    outline: Outline

    @abstractmethod
    def series(self, setup: SetUp, seed: int, times: Array | None) -> Series:
        """Returns the runs of one seed at these times, or else at any evenly spaced ones.

        A series that has no value at first, such as a rate or an overlap, has NaN there.
        """

    def errors(self, setup: SetUp, runs: Runs) -> list[Row]:
        """Lists what else was measured along these runs. It shares the runs' warnings."""
        return []

    def stopped_share(self, setup: SetUp, runs: Runs) -> float:
        """Tells the share of these runs that ended absorbed or frozen, if that can be told."""
        return 0.0

    def complete(
        self, setup: SetUp, summary: PointSummary, split: Runs | None, serial: Runs | None
    ) -> None:
        """Adds to a set-up's summary whatever only this source can tell."""
        return None
