"""What the simulator asks of a model at given parameters. Each kind in models/ answers for itself.

Planning asks the cheap questions, so a kind imports its kernels only when one of the others comes.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from kmc_epr.base.arrays import Array
from kmc_epr.lattice.geometry import Lattice

if TYPE_CHECKING:  # it imports Numba
    from kmc_epr.simulator.kernels.grid import Grid

MoveGroups = tuple[tuple[str, tuple[int, ...]], ...]  # a name, and the declared moves under it


class Conserved(NamedTuple):
    """What no move changes the number of."""

    particles: bool
    every_state: bool


class Balance(NamedTuple):
    was_searched: bool  # small patches of the lattice were searched for a violation
    violation: str | None  # how the model breaks detailed balance, if it does


class Transitions(NamedTuple):
    """What one move at one place does to the configurations in which its rate is not zero."""

    rows: Array
    rates: Array
    targets: Array  # [row, site among the active ones]
    anchor: int
    partner: int
    origins: Array  # the end that starts the move
    moves: Array  # its place among the declared ones


class Dynamics(ABC):
    """A model's moves on one grid. Its attributes describe them to rejection-free selection."""

    listed_rates: Array  # [rate index]: the rate at which a ticket is to be drawn, at least
    ticket: np.dtype[Any]  # the record of a ticket: selection.TICKET, with any further fields
    pace = 1.0  # above 1 if some draws are to find nothing

    @abstractmethod
    def listed_moves(self, lanes: int) -> Any:
        """A NamedTuple that serves `propensity_at`, and selection.py's two helpers."""

    @abstractmethod
    def propensities(self, frame: Array, sites: Array) -> Array:
        """The total rate of the moves that start at each of these positions."""

    def mean_rate(self, frame: Array) -> float | None:
        """The mean rate per slot, to choose an engine by. Without it, moves are always listed."""
        return None


class Rates(ABC):
    states: tuple[str, ...]  # their names, unless they are labels
    has_labels = False  # the states are interchangeable numbers, too many to name or to count
    state_type: type  # the NumPy type of a stored state
    stored_bytes: float  # of a compressed state
    hop_owner: str
    move_groups: MoveGroups
    sites_interact: bool  # some move has two sites, or a rate that its neighbours change
    has_pair_moves: bool
    pair_reads_neighbours: bool  # the rate of a two-site move depends on further sites
    moves_in_any_order: bool  # all moves have one site, and no neighbourhood switches one off
    conflict_bonds: int  # the moves of cells at most so many bonds apart can interfere
    state_count: int
    slots_per_site: int  # the places, for each site, at which a move can happen
    largest_rate: float  # one over the model's shortest time
    fastest_move: float  # the same, unless that counts several moves as one
    smallest_rate: float  # of those above 0
    most_site_rate: float  # a bound on the rate of all moves that are anchored at one site
    fingerprint: str  # equal for two declarations of one process; seeds depend on it

    @property
    def move_count(self) -> int:
        """The number of moves that the model declares."""
        return len({move for _, moves in self.move_groups for move in moves})

    @abstractmethod
    def balance(self, lattice: Lattice, is_custom: bool) -> Balance:
        """Whether the unsplit process is in detailed balance."""

    @abstractmethod
    def dynamics(self, grid: Grid) -> Dynamics:
        """Its moves, as the engines make them."""

    @abstractmethod
    def engine_costs(self, lattice: Lattice, dt: float, mean_rate: float) -> dict[str, float]:
        """Each engine's seconds per unit of simulated time, at this mean rate per slot."""

    @abstractmethod
    def expected_rate(self, duration: float) -> float:
        """A guess at the mean rate per slot over a run of this length, for its cost."""

    @abstractmethod
    def transitions(self, lattice: Lattice, configurations: Array) -> Iterator[Transitions]:
        """Every move out of the configurations [row, site], for the exact solver."""
