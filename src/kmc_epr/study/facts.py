"""What is known of a point before it runs."""

from dataclasses import dataclass
from typing import Self

from kmc_epr.splitting.symmetry import Symmetry, symmetries_of
from kmc_epr.splitting.system import System


@dataclass(frozen=True)
class Facts:
    sites: int
    length: float
    cell_width: int | str
    order: int
    largest_rate: float
    synchronisations_per_step: int
    exchanged_per_step: int
    conflict: str  # why the cells cannot run in parallel, if so
    violation: str  # how the model breaks detailed balance, if it does
    symmetries: tuple[Symmetry, ...]

    @classmethod
    def of(cls, system: System, violation: str | None) -> Self:
        partition = system.partition
        windows = system.scheme.synchronisations_per_step(partition.colour_count)
        return cls(
            sites=system.lattice.sites,
            length=system.lattice.length,
            cell_width=system.profiled[0].width,
            order=system.scheme.order,
            largest_rate=system.rates.largest_rate,
            synchronisations_per_step=windows,
            exchanged_per_step=windows * partition.boundary_sites // partition.colour_count,
            conflict=system.conflict or "",
            violation=violation or "",
            symmetries=tuple(sorted(symmetries_of(system))),
        )
