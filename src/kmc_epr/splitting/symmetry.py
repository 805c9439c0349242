"""What can be proved about a splitting without running it. Only these make an estimate `zero`."""

from enum import StrEnum, auto

from kmc_epr.splitting.system import System


class Symmetry(StrEnum):
    COMMUTING = auto()  # the colours do not affect each other, so the splitting is exact
    SAME_LAW = auto()  # the splitting has the model's stationary law
    BALANCED = auto()  # the splitting is in detailed balance
    TWO_WAY = auto()  # every step has a reverse


def symmetries_of(system: System) -> frozenset[Symmetry]:
    tables, found = system.tables, set()
    if not tables.sites_interact:
        found |= {Symmetry.COMMUTING, Symmetry.SAME_LAW}
    # Where a move and its reverse have one owner, each colour is in detailed balance by itself.
    if system.reversible and (not tables.has_pair_moves or tables.hop_owner == "bond"):
        found.add(Symmetry.SAME_LAW)
        if Symmetry.COMMUTING in found or system.scheme.is_symmetric(system.partition.colour_count):
            found |= {Symmetry.BALANCED, Symmetry.TWO_WAY}
        if not tables.has_pair_moves and tables.unconstrained:  # its moves go in any order
            found.add(Symmetry.TWO_WAY)
    return frozenset(found)
