"""One point of a sweep, as the simulator and the methods see it."""

from dataclasses import dataclass, field
from enum import StrEnum, auto
from functools import cached_property
from typing import Any, Self

from kmc_epr.base.arrays import Array
from kmc_epr.lattice.geometry import Lattice
from kmc_epr.lattice.partition import Partition, find_conflict
from kmc_epr.lattice.schemes import SERIAL, Scheme, word_weights
from kmc_epr.simulator.rate_tables import RateTables
from kmc_epr.simulator.rates import Rates


@dataclass(frozen=True)
class Extras:
    functions: tuple[str, ...] = ()  # the names of the user's own observables
    content: str = ""  # a digest of them, which an edit changes
    lags: tuple[float, ...] = ()  # of the overlaps
    islands: bool = False
    keep_frames: float = 0.0  # the time between the lattices that a trace keeps, if any
    # The functions themselves. They are not in its JSON: a job gets them from its run's folder.
    pickled: bytes = field(default=b"", compare=False, repr=False)

    def as_dict(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if value and name != "pickled"}

    @classmethod
    def from_dict(cls, fields: dict[str, Any]) -> Self:
        values: dict[str, Any] = {k: tuple(v) if type(v) is list else v for k, v in fields.items()}
        return cls(**values)


@dataclass(frozen=True)
class System:
    rates: Rates
    partition: Partition
    scheme: Scheme
    dt: float  # with `nstop`, the shortest that a step can be
    reversible: bool  # whether the model itself is in detailed balance
    nstop: float | None = None  # if set, each step's length follows SPPARKS's rule
    # For the unsplit process: the partitions of the splittings that it is compared with.
    views: tuple[Partition, ...] = ()
    extras: Extras = field(default_factory=Extras)

    @property
    def tables(self) -> RateTables:
        """The rates, for code that is reached only by models with tables."""
        assert isinstance(self.rates, RateTables)
        return self.rates

    @property
    def profiled(self) -> tuple[Partition, ...]:
        """The partitions across whose cells profiles run."""
        return self.views or (self.partition,)

    @property
    def is_serial(self) -> bool:
        return self.scheme is SERIAL

    @property
    def lattice(self) -> Lattice:
        return self.partition.lattice

    @property
    def halo(self) -> int:
        """A bond that enters a cell is anchored outside it, and reads one unit cell further."""
        return 2 if self.rates.has_pair_moves else 1

    @property
    def has_labels(self) -> bool:
        return self.rates.has_labels

    @property
    def word_weights(self) -> Array:
        return word_weights(self.scheme, self.partition.colour_count)

    @property
    def conflict(self) -> str | None:
        """Why cells of one colour cannot run at the same time, or None."""
        return find_conflict(self.partition, self.rates.conflict_bonds)

    @cached_property
    def slots(self) -> int:
        """The places at which a move can happen."""
        return self.rates.slots_per_site * self.lattice.sites


class Symmetry(StrEnum):
    COMMUTING = auto()  # the colours do not affect each other, so the splitting is exact
    SAME_LAW = auto()  # the splitting has the model's stationary law
    BALANCED = auto()  # the splitting is in detailed balance
    TWO_WAY = auto()  # every step has a reverse


def symmetries_of(system: System) -> frozenset[Symmetry]:
    rates, found = system.rates, set()
    if system.is_serial or not rates.sites_interact:
        found.add(Symmetry.SAME_LAW)
        if not system.scheme.runs_one:  # that leaves the other colours still for a whole step
            found.add(Symmetry.COMMUTING)
    # Where a move and its reverse have one owner, each colour is in detailed balance by itself.
    has_one_owner = system.is_serial or not rates.has_pair_moves or rates.hop_owner == "bond"
    if system.reversible and has_one_owner:
        found.add(Symmetry.SAME_LAW)
        if Symmetry.COMMUTING in found or system.scheme.is_symmetric(system.partition.colour_count):
            found |= {Symmetry.BALANCED, Symmetry.TWO_WAY}
        if rates.moves_in_any_order:
            found.add(Symmetry.TWO_WAY)
    if system.nstop:  # a step whose length depends on the state weighs the states anew
        found.discard(Symmetry.SAME_LAW)
    return frozenset(found)
