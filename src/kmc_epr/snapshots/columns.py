"""Holds the `energy` and `propensity` of a dump to those that SPPARKS would dump for a model.

Agreement confirms a thing only if a rival, which differs in that thing alone, would have disagreed.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, reduce
from pathlib import Path
from typing import Any

import numpy as np

from kmc_epr.base.arrays import Array
from kmc_epr.base.errors import KmcEprError
from kmc_epr.formats.dumps import ENERGY, PROPENSITY
from kmc_epr.formats.placement import Evidence, Topic
from kmc_epr.formats.script.applications import site_energies
from kmc_epr.formats.snapshots import Snapshot
from kmc_epr.lattice.catalogue import CATALOGUE
from kmc_epr.lattice.geometry import Lattice, shape_label
from kmc_epr.lattice.partition import Partition
from kmc_epr.models.model_file import ModelFile
from kmc_epr.simulator.kernels.grid import Grid
from kmc_epr.simulator.rates import Rates

AGREEMENT = 1e-3  # it forgives a temperature that was typed with fewer digits
WARMER, JUST_ABOVE_ZERO = 1.05, 0.1  # the rival's temperature
MOST_RANKS_ALONG = 128
PROBES = 64  # sites, as many as a word has bits
ROUNDING = 1e-6
WHAT_TO_CHECK = {
    ENERGY: "Check model.kind, lattice.kind and lattice.periodic",
    PROPENSITY: "Check the model and its parameters; if the run was annealed, raise run.burn_in",
}


def _unlike_neighbours(states: Array, lattice: Lattice) -> Array:
    states = states.reshape(*lattice.shape, lattice.basis)
    counts, axes = np.zeros(states.shape, np.uint8), tuple(range(lattice.dimension))
    for basis, bonds in enumerate(lattice.unit_cell.bonds):
        for _, shift, target in bonds:
            unlike = states[..., basis] != np.roll(states[..., target], np.negative(shift), axes)
            for axis in axes:
                if shift[axis] and not lattice.periodic[axis]:
                    np.moveaxis(unlike, axis, 0)[0 if shift[axis] < 0 else -1] = False
            counts[..., basis] += unlike
    return counts.ravel()


@lru_cache(maxsize=8)
def _grid_and_sites(lattice: Lattice, has_labels: bool) -> tuple[Grid, Array]:
    grid = Grid(Partition.uncut(lattice), 2, has_labels)
    return grid, grid.positions(np.ones(lattice.shape, bool))


def _differs(stated: Array, expected: Array) -> Array:
    return np.abs(stated - expected) > AGREEMENT * expected + np.finfo(float).tiny


@dataclass(frozen=True)
class Hypothesis:
    """This model, on this lattice, made one column of a dump."""

    column: str
    kind: str
    model: ModelFile
    parameters: dict[str, Any]
    lattice: Lattice

    @cached_property
    def rates(self) -> Rates:
        return self.model.rates(tuple(self.parameters.items()), self.lattice, "origin")

    def expected(self, states: Array) -> Array:
        """Works out the column's value at each site."""
        if self.column == ENERGY:
            unlike = _unlike_neighbours(states, self.lattice)
            return site_energies(self.kind, states.ravel(), unlike)
        grid, sites = _grid_and_sites(self.lattice, self.model.has_labels)
        return self.rates.dynamics(grid).propensities(grid.pack(states), sites)

    @cached_property
    def rivals(self) -> list[tuple[Topic, "Hypothesis"]]:
        """Each has other neighbours, another boundary on one axis, or another temperature."""
        given = self.lattice.unit_cell
        lattices = [
            (Topic.NEIGHBOURS, replace(self.lattice, unit_cell=cell))
            for cell in CATALOGUE
            if cell is not given and (cell.sides, cell.sites) == (given.sides, given.sites)
        ]
        for axis in range(self.lattice.dimension):
            periodic = tuple(p != (n == axis) for n, p in enumerate(self.lattice.periodic))
            lattices.append((Topic.BOUNDARIES, replace(self.lattice, periodic=periodic)))
        rivals = [(topic, replace(self, lattice=lattice)) for topic, lattice in lattices]
        # A user's parameter of that name may mean anything.
        if self.column == PROPENSITY and self.kind != "custom" and "temperature" in self.parameters:
            warmer = {"temperature": WARMER * self.parameters["temperature"] or JUST_ABOVE_ZERO}
            rivals.append((Topic.RATES, replace(self, parameters=self.parameters | warmer)))
        return rivals


class _Edges:
    """Finds the sites at which a dump of a parallel SPPARKS run may be out of date.

    A rank works out both columns from its copies of other ranks' sites, which it does not refresh
    for a dump. The file does not say how many ranks there were.
    """

    def __init__(self, lattice: Lattice, bonds: int) -> None:
        """A site's value depends on sites up to so many bonds away."""
        self._lattice, self._bond = lattice, lattice.unit_cell.offsets.max(axis=0)
        self._reach = bonds * self._bond  # in unit cells, by axis

    def _positions(self, sites: Array) -> Array:
        """Returns where the sites lie, in unit cells, as [axis, site]."""
        *unit_cells, basis = np.unravel_index(sites, (*self._lattice.shape, self._lattice.basis))
        return unit_cells + np.array(self._lattice.unit_cell.sites)[basis].T

    def _near_a_cut(self, axis: int, ranks: Array | int, x: Array) -> Array:
        """Rounding may put a site that lies on a cut in either rank."""
        side, reach = self._lattice.shape[axis], self._reach[axis] + ROUNDING
        low, high = x - reach, x + reach
        if not self._lattice.periodic[axis]:  # its box may begin up to a unit cell before the sites
            low, high = np.clip([low, high + 1 - 2 * ROUNDING], 0, side - ROUNDING)
        return (ranks > 1) & (np.floor(low * ranks / side) != np.floor(high * ranks / side))

    def of_ranks_hold(self, ranks: tuple[int, ...], sites: Array) -> bool:
        along = enumerate(zip(ranks, self._positions(sites), strict=True))
        return bool(np.any([self._near_a_cut(axis, n, x) for axis, (n, x) in along], axis=0).all())

    def of_the_box_hold(self, sites: Array) -> bool:
        x = self._positions(sites).T
        return bool(((x < self._bond) | (x + self._bond >= self._lattice.shape)).any(axis=1).all())

    def grids_that_hold(self, sites: Array) -> Iterator[tuple[int, ...]]:
        """Yields the grids of ranks that have these sites at their edges, and others inside."""
        probes = self._positions(sites[np.linspace(0, len(sites) - 1, PROBES).astype(int)])
        covered = []  # for each axis and number of ranks along it: a bit for each probe
        for axis, side in enumerate(self._lattice.shape):
            most = np.clip(side // (2 * self._reach[axis] + 2), 1, MOST_RANKS_ALONG)
            near = self._near_a_cut(axis, np.arange(1, most + 1)[:, None], probes[axis])
            covered.append(np.packbits(near, axis=1).view(np.uint64).ravel())
        grids = np.argwhere(~reduce(np.bitwise_or.outer, covered) == 0) + 1
        fewest = map(tuple, grids[np.argsort(grids.prod(axis=1))][:PROBES].tolist())
        return (grid for grid in fewest if self.of_ranks_hold(grid, sites))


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


class ColumnCheck:
    """Holds one column of one file's frames to a hypothesis."""

    def __init__(self, held: Hypothesis, file: Path, evidence: Evidence) -> None:
        self._held, self._file, self._evidence = held, file, evidence
        is_rate = held.column == PROPENSITY
        self._topic = Topic.RATES if is_rate else Topic.NEIGHBOURS  # what a fault contradicts
        self._confirmable = {self._topic, Topic.NEIGHBOURS, Topic.BOUNDARIES}
        self._rivals = [_Rival(*rival) for rival in held.rivals]  # those that have not lost
        self._has_varied = False
        self._edges = _Edges(held.lattice, 2 if is_rate and held.rates.pair_reads_neighbours else 1)
        self._stale = np.zeros(held.lattice.sites, bool)
        self._ranks: tuple[int, ...] | None = None  # the fewest that explain the stale sites

    def _may_be_stale(self, snapshot: Snapshot, wrong: Array) -> bool:
        if snapshot.time == 0 and PROPENSITY in snapshot.derived:  # a solver has just refreshed all
            return False
        self._stale |= wrong
        if not (self._ranks and self._edges.of_ranks_hold(self._ranks, np.flatnonzero(wrong))):
            self._ranks = next(self._edges.grids_that_hold(np.flatnonzero(self._stale)), None)
        return self._ranks is not None

    def _a_rival_wins(self, snapshot: Snapshot, stated: Array, wrong: Array) -> bool:
        # Before a sweep's first step, ranks have no copies at all, and their edges look open.
        if snapshot.time == 0 and not self._edges.of_the_box_hold(np.flatnonzero(wrong)):
            return False
        for rival in list(self._rivals):
            try:
                theirs = _differs(stated, rival.hypothesis.expected(snapshot.states))
            except KmcEprError:  # a user's model need not work on another lattice
                self._confirmable.discard(rival.topic)
                self._rivals.remove(rival)
                continue
            rival.better += int(np.count_nonzero(wrong & ~theirs))
            rival.worse += int(np.count_nonzero(theirs & ~wrong))
        self._rivals = [rival for rival in self._rivals if not rival.has_lost]
        return any(rival.has_won for rival in self._rivals)

    def judge(self, snapshot: Snapshot) -> None:
        column = self._held.column
        if column not in snapshot.derived or self._topic in self._evidence.contradictions:
            return
        stated, expected = snapshot.derived[column], self._held.expected(snapshot.states)
        wrong = _differs(stated, expected)
        is_refuted = wrong.any() and not self._may_be_stale(snapshot, wrong)
        # Where all sites are alike, many models and lattices give the same one value.
        if not is_refuted and np.ptp(snapshot.states) and np.ptp(expected):
            self._has_varied = True
            is_refuted = self._a_rival_wins(snapshot, stated, wrong) and wrong.any()
        if is_refuted:
            site, when = int(wrong.argmax()), snapshot.time
            self._evidence.contradict(
                self._topic,
                f"{snapshot.where_site(site)}: `{column}` contradicts the model at {wrong.sum()} "
                f"of {len(wrong)} sites{'' if when is None else f' at time {when:g}'} (here it is "
                f"{stated[site]:g}, not {expected[site]:g}). {WHAT_TO_CHECK[column]}",
            )

    def conclude(self) -> None:
        """Records what the frames showed, unless they contradicted the hypothesis."""
        column, evidence = self._held.column, self._evidence
        if self._topic in evidence.contradictions:
            return
        if self._ranks:
            evidence.doubt(
                column,
                f"{self._file}: `{column}` differs from the model's at {self._stale.sum()} "
                f"site(s), all at the edges of {shape_label(self._ranks)} ranks, where a parallel "
                "SPPARKS run dumps stale values",
            )
        if self._has_varied:
            for topic in self._confirmable - {rival.topic for rival in self._rivals}:
                evidence.confirm(topic, self._file, f"`{column}`")
