"""What can be proved about a splitting without running it. Only these make an estimate `zero`."""

from enum import StrEnum, auto

from kmc_epr.simulator.system import System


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
