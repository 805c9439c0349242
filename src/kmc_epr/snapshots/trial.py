"""Holds the `energy` or `propensity` of one file's frames to one variant of the model.

Agreement confirms a thing only if a rival, which differs in that thing alone, would have disagreed.
"""

from dataclasses import dataclass, replace
from math import isclose

import numpy as np

from kmc_epr.base.arrays import Array
from kmc_epr.base.errors import KmcEprError
from kmc_epr.formats.evidence import Evidence, Topic
from kmc_epr.formats.reading import Snapshot
from kmc_epr.formats.script.applications import TIME_UNITS
from kmc_epr.formats.spparks import PROPENSITY
from kmc_epr.formats.stated_geometry import look_alikes
from kmc_epr.lattice.geometry import shape_label
from kmc_epr.snapshots.hypothesis import AGREEMENT, Hypothesis, common_factor, differs
from kmc_epr.snapshots.ranks import at_edges, at_sides, ranks_explaining

WARMER, JUST_ABOVE_ZERO = 1.05, 0.1  # the rival's temperature


@dataclass
class _Rival:
    """A value that is out of date may favour either side, so one site decides nothing."""

    topic: Topic
    hypothesis: Hypothesis
    better: int = 0  # at so many sites
    worse: int = 0

    @property
    def has_lost(self) -> bool:
        return self.worse >= self.better + 2

    @property
    def has_won(self) -> bool:
        return self.better >= 2 * self.worse + 4


def _rivals(held: Hypothesis) -> list[_Rival]:
    found = []
    for other in look_alikes(held.lattice):
        flipped = np.not_equal(other.periodic, held.lattice.periodic).sum()
        if flipped + (other.unit_cell is not held.lattice.unit_cell) == 1:
            topic = Topic.BOUNDARIES if flipped else Topic.NEIGHBOURS
            found.append(_Rival(topic, replace(held, lattice=other)))
    if held.temperature is not None:
        warmer = held.with_parameters(temperature=WARMER * held.temperature or JUST_ABOVE_ZERO)
        found.append(_Rival(Topic.RATES, warmer))
    return found


class Trial:
    def __init__(self, held: Hypothesis) -> None:
        self._held, self._column, self._lattice = held, held.column, held.lattice
        self._rivals = _rivals(held)
        self._topics = {Topic.NEIGHBOURS, Topic.BOUNDARIES}  # those that it can confirm
        if held.column == PROPENSITY:
            self._topics.add(Topic.RATES)
        self._has_varied = False
        self._stale = np.zeros(held.lattice.sites, bool)
        self._ranks: tuple[int, ...] | None = None
        self._time_unit: float | None = None
        self.faults = 0  # the frames that contradict the hypothesis
        self._last_fault: Snapshot | None = None
        self._agreed_since = False

    def _find_time_unit(self, states: Array, stated: Array) -> None:
        """A model's only rate sets just the unit of time, so its snapshots serve any other."""
        rates, factor = self._held.rates, common_factor(stated, self._held.expected(states))
        if factor and rates.smallest_rate == rates.largest_rate:
            rate = {TIME_UNITS[self._held.kind]: factor * rates.largest_rate}
            self._time_unit, self._held = factor, self._held.with_parameters(**rate)
            self._rivals = _rivals(self._held)

    def _may_be_stale(self, snapshot: Snapshot, wrong: Array) -> bool:
        if snapshot.time == 0 and PROPENSITY in snapshot.derived:  # a solver has just refreshed all
            return False
        lattice, reach = self._lattice, self._held.reach
        self._stale |= wrong
        if not (self._ranks and at_edges(lattice, self._ranks, np.flatnonzero(wrong), reach).all()):
            self._ranks = ranks_explaining(lattice, np.flatnonzero(self._stale), reach)
        return self._ranks is not None

    def _a_rival_wins(self, snapshot: Snapshot, stated: Array, wrong: Array) -> bool:
        # Before a sweep's first step, ranks have no copies at all, and their edges look open.
        if snapshot.time == 0 and not at_sides(self._lattice, np.flatnonzero(wrong)).all():
            return False
        for rival in list(self._rivals):
            try:
                theirs = differs(stated, rival.hypothesis.expected(snapshot.states))
            except KmcEprError:  # a user's model need not work on another lattice
                self._topics.discard(rival.topic)
                self._rivals.remove(rival)
                continue
            rival.better += int(np.count_nonzero(wrong & ~theirs))
            rival.worse += int(np.count_nonzero(theirs & ~wrong))
        self._rivals = [rival for rival in self._rivals if not rival.has_lost]
        return any(rival.has_won for rival in self._rivals)

    def _contradicts(self, snapshot: Snapshot, stated: Array) -> bool:
        wrong = differs(stated, expected := self._held.expected(snapshot.states))
        if wrong.any() and not self._may_be_stale(snapshot, wrong):
            self._stale[:] = False
            return True
        # Where all sites are alike, many models and lattices give the same one value.
        if not (np.ptp(snapshot.states) and np.ptp(expected)) or np.isnan(stated).all():
            return False
        self._has_varied = True
        return self._a_rival_wins(snapshot, stated, wrong) and bool(wrong.any())

    def judge(self, snapshot: Snapshot) -> None:
        if (stated := snapshot.derived.get(self._column)) is None:
            return
        if self._column == PROPENSITY and self._held.kind in TIME_UNITS and not self._time_unit:
            self._find_time_unit(snapshot.states, stated)
        self._agreed_since = not self._contradicts(snapshot, stated)
        if not self._agreed_since:
            self._last_fault, self.faults = snapshot, self.faults + 1

    def problem(self, with_hint: bool) -> str:
        """Says how the last of the faulty frames contradicts the hypothesis."""
        assert self._last_fault
        column, snapshot = self._column, self._last_fault
        stated, expected = snapshot.derived[column], self._held.expected(snapshot.states)
        site = int((wrong := differs(stated, expected)).argmax())
        problem = (
            f"{snapshot.where_site(site)}: `{column}` contradicts the model at {wrong.sum()} of "
            f"{len(wrong)} sites (here it is {stated[site]:g}, not {expected[site]:g})"
        )
        if snapshot.time is not None:
            problem += f" at time {snapshot.time:g}"
        if self.faults > 1:
            problem += f", and in {self.faults - 1} earlier frame(s)"
        if with_hint and (hint := self._held.what_fits(snapshot.states, stated)):
            problem += f"; it fits {hint}"
        if column == PROPENSITY and self._agreed_since and snapshot.time is not None:
            problem += ". If the rates changed after that, set run.burn_in to a later time"
        return problem

    def conclude(self, name: str, evidence: Evidence) -> None:
        """Records what the frames of this file showed, none of which contradicted it."""
        held, column, by = self._held, self._column, f"`{self._column}`"
        if self._time_unit and not isclose(self._time_unit, 1, rel_tol=AGREEMENT):
            by += ", up to the unit of time"
            evidence.doubts["time unit"] = (
                f"{name}: `propensity` is {self._time_unit:.4g} times the model's. The results are "
                f"in the study's unit of time; for the run's, write model.{TIME_UNITS[held.kind]}: "
                f"{held.rates.largest_rate:.4g}"
            )
        if self._ranks:
            edges = at_edges(held.lattice, self._ranks, np.arange(held.lattice.sites), held.reach)
            evidence.doubts[column] = (
                f"{name}: `{column}` differs from the model's at {self._stale.sum()} site(s), all "
                f"at the edges of {shape_label(self._ranks)} ranks, where a parallel SPPARKS run "
                f"dumps stale values; it agrees at the {np.count_nonzero(~edges)} sites inside them"
            )
        if self._has_varied:
            for topic in self._topics - {rival.topic for rival in self._rivals}:
                evidence.confirm(topic, by)
