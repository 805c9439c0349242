"""One point of a sweep, as the simulator and the methods see it."""

from dataclasses import dataclass, field
from functools import cached_property

from kmc_epr.base.arrays import Array
from kmc_epr.lattice.geometry import Lattice
from kmc_epr.lattice.partition import Partition, find_conflict
from kmc_epr.lattice.schemes import SERIAL, Scheme, word_weights
from kmc_epr.simulator.extras import Extras
from kmc_epr.simulator.rate_tables import RateTables
from kmc_epr.simulator.rates import Rates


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
