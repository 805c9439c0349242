"""The moves as the chain and the engine see them."""

from kmc_epr.base.arrays import Array
from kmc_epr.models.potts.batches import PACE, new_batches
from kmc_epr.models.potts.engine import POTTS_TICKET, PottsMoves, tabulate_proposals
from kmc_epr.models.potts.rates import PottsRates
from kmc_epr.simulator.kernels.bonds import bonds_of
from kmc_epr.simulator.kernels.grid import Grid
from kmc_epr.simulator.propensity import propensities
from kmc_epr.simulator.rates import Dynamics


class PottsDynamics(Dynamics):
    ticket, pace = POTTS_TICKET, PACE

    def __init__(self, rates: PottsRates, grid: Grid) -> None:
        self._rates, self._bonds = rates, bonds_of(grid)
        self._proposals = tabulate_proposals(rates, self._bonds)
        self.listed_rates = self._proposals.totals

    def listed_moves(self, lanes: int) -> PottsMoves:
        return PottsMoves(self._bonds, self._rates.state_count, self._proposals, new_batches(lanes))

    def propensities(self, frame: Array, sites: Array) -> Array:
        return propensities(self.listed_moves(1), frame, sites)
