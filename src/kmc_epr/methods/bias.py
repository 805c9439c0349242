"""Each observable under the splitting, less its value in the unsplit process.

It adds the observables that show a splitting most; summary/comparison.py takes the differences.
"""

from kmc_epr.methods.observables import ENERGY_PROFILE, profile_traces
from kmc_epr.methods.protocol import Observer, Quantity, Sampler, Trace
from kmc_epr.simulator.system import System


class Bias(Sampler):
    name = "bias"
    rank = 6
    counts_moves = compares_with_serial = serves_transients = serves_nstop = True

    def quantities(self) -> list[Quantity]:
        return []

    def traces(self, system: System) -> list[Trace]:
        rates = [Trace(name) for name, _ in system.rates.move_groups]
        return profile_traces(ENERGY_PROFILE, system) + rates

    def observer(self, system: System) -> Observer:
        from kmc_epr.methods.observables.counting import ProfileCounter

        return ProfileCounter(system, ENERGY_PROFILE, of_energy=True)


METHOD = Bias()
