"""One point of a sweep, as the simulator, the estimators and the exact solver see it."""

from dataclasses import dataclass

from kmc_epr.base.arrays import Array
from kmc_epr.geometry.lattice import Lattice
from kmc_epr.models.tables import RateTables
from kmc_epr.splitting.schemes import Scheme, word_weights


@dataclass(frozen=True)
class System:
    tables: RateTables
    lattice: Lattice
    scheme: Scheme
    dt: float

    @property
    def word_weights(self) -> Array:
        return word_weights(self.scheme, self.lattice.colour_count)

    @property
    def conflict(self) -> str | None:
        """Why cells of one colour cannot run at the same time, or None."""
        return self.lattice.conflict(self.tables.cell_gap)

    @property
    def slots(self) -> int:
        """The places at which a move can happen: channels × sites."""
        return len(self.tables.channels.axis) * self.lattice.sites
