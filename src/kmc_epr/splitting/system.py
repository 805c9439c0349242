"""One point of a sweep, as the simulator and the methods see it."""

from dataclasses import dataclass

from kmc_epr.base.arrays import Array
from kmc_epr.geometry.conflicts import find_conflict
from kmc_epr.geometry.lattice import Lattice
from kmc_epr.geometry.partition import Partition
from kmc_epr.models.tables import RateTables
from kmc_epr.splitting.schemes import Scheme, word_weights


@dataclass(frozen=True)
class System:
    tables: RateTables
    partition: Partition
    scheme: Scheme
    dt: float
    reversible: bool  # whether the model itself is in detailed balance

    @property
    def lattice(self) -> Lattice:
        return self.partition.lattice

    @property
    def word_weights(self) -> Array:
        return word_weights(self.scheme, self.partition.colour_count)

    @property
    def conflict(self) -> str | None:
        """Why cells of one colour cannot run at the same time, or None."""
        return find_conflict(self.partition, self.tables.conflict_bonds)

    @property
    def most_site_rate(self) -> float:
        """A bound on the rate at which the moves anchored at one site happen."""
        return self.tables.largest_rate * len(self.tables.channels.axis)

    @property
    def slots(self) -> int:
        """The places at which a move can happen: channels × sites."""
        return len(self.tables.channels.axis) * self.lattice.sites
