"""A declared model as data, for the simulator, the estimators and the exact solver."""

import hashlib
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from kmc_epr.base import limits
from kmc_epr.base.arrays import Array
from kmc_epr.lattice.geometry import Lattice
from kmc_epr.lattice.unit_cell import MISSING, direction_of
from kmc_epr.simulator.rates import MoveGroups, Rates, Transitions

HOP_OWNERS = ("origin", "bond")

ON_SITE = -1  # the axis of a single-site move
EITHER_END = -1
NO_MOVE = -(2**30)  # outweighs every other part of a rate index


def owner_table(hop_owner: str) -> Array:
    """The owner as [the end that starts the move, the anchor's colour, the partner's colour].

    A single-site move is its own partner, so it belongs to its site under either rule.
    """
    origin, anchor, partner = np.indices((2, limits.COLOURS, limits.COLOURS), np.uint8)
    if hop_owner == "bond":
        return np.minimum(anchor, partner)
    return np.where(origin == 0, anchor, partner)


class Channels(NamedTuple):
    """The moves that can happen at a site (the anchor), or on a bond forwards from it.

    Moves that exclude each other share a channel. With states `a` on the anchor and `b` on its
    partner (a single-site move is its own partner), a channel's rate is

        rates[base[c, a, b] + Σ kind_codes[c, end, kind] + Σ weights[c, end, direction, state]]

    summed over end 0 (the anchor) and end 1 (the partner), and over their neighbours. An index
    below 0 counts as 0.
    """

    axis: Array  # [channel]: the bond axis, or ON_SITE
    base: Array  # [channel, a, b]: 0, a block of zero rates, where no move applies
    change: Array  # [channel, a, b, end]: old state XOR new state
    origin: Array  # [channel, a, b]: the end that starts the move
    weights: Array  # [channel, end, direction, state]
    rates: Array
    # [channel, end, kind]: NO_MOVE for an anchor without the bond, and in a last column for no site
    kind_codes: Array
    owners: Array  # see `owner_table`


@dataclass(eq=False)
class RateTables(Rates):
    states: tuple[str, ...]
    lattice: Lattice  # the miniature of every lattice that the tables serve
    hop_owner: str
    channels: Channels
    site_block: int | None  # table entries per single-site move, if all share one layout
    unconstrained: bool  # no neighbourhood switches a move off
    complete: bool  # the parameters switch no move off
    sites_interact: bool
    # [channel, a, b]: the move's place among those that the model declares. Saved tables lack it.
    declared: Array | None = None
    move_groups: MoveGroups = ()

    def __post_init__(self) -> None:
        channels, on_bonds = self.channels, self.channels.axis != ON_SITE
        self.state_count, self.slots_per_site = len(self.states), len(channels.axis)
        self.has_pair_moves = bool(on_bonds.any())
        self.reads_neighbours = bool(channels.weights.any())
        self.pair_reads_neighbours = bool(channels.weights[on_bonds].any())
        self.moves_in_any_order = self.unconstrained and not self.has_pair_moves
        self.conflict_bonds = 1 if self.reads_neighbours else 0
        if self.has_pair_moves:  # each cell changes sites one bond outside it
            self.conflict_bonds = 3 if self.pair_reads_neighbours else 2
        self.largest_rate = self.fastest_move = float(channels.rates.max())
        self.smallest_rate = float(channels.rates[channels.rates > 0].min())
        self.most_site_rate = self.largest_rate * self.slots_per_site
        self.fingerprint = self._fingerprint()

    # Each job gets a copy of its own, which must find what its worker has cached for the last.
    def _identity(self) -> tuple[object, ...]:
        return self.fingerprint, self.rates_checksum, self.states, self.lattice, self.hop_owner

    def __eq__(self, other: object) -> bool:
        return isinstance(other, RateTables) and self._identity() == other._identity()

    def __hash__(self) -> int:
        return hash(self._identity())

    def by_rate_index(self, values: Array) -> Array:
        """Spreads values, one for each of the flattened bases, over their moves' rates.

        Each move has a block of rates to itself, which begins at its base.
        """
        bases, entries = np.unique(self.channels.base, return_index=True)
        sizes = np.diff(bases, append=len(self.channels.rates))
        return np.repeat(values[entries], sizes, axis=0)

    def move_by_rate_index(self) -> Array:
        assert self.declared is not None
        return self.by_rate_index(self.declared.ravel())

    @cached_property
    def reverse_origins(self) -> Array:
        """[channel, a, b]: the end that starts the move which undoes this one, or EITHER_END."""
        c = self.channels
        found = np.zeros_like(c.base)
        for channel, a, b in np.argwhere(c.base):
            change = c.change[channel, a, b]
            after = np.s_[:, a ^ change[0], b ^ change[1]]
            undoes = (c.axis == c.axis[channel]) & (c.change[after] == change).all(axis=-1)
            ends = set(c.origin[after][undoes & (c.base[after] > 0)])
            found[channel, a, b] = EITHER_END if len(ends) > 1 else max(ends, default=0)
        return found

    @property
    def splits_into_clusters(self) -> bool:
        """Whether shortest paths touch only the sites that they change, all coded alike."""
        return self.moves_in_any_order and self.site_block is not None

    @cached_property
    def rates_checksum(self) -> int:
        return zlib.crc32(self.channels.rates.tobytes())

    def _fingerprint(self) -> str:
        """Rates count in single precision, so that rounding does not tell two models apart."""
        c, digest = self.channels, hashlib.sha256()
        rates, by_bond = c.rates.astype(np.float32), np.array(self.hop_owner == "bond")
        for table in (c.axis, c.base, c.change, c.origin, c.weights, rates, by_bond):
            digest.update(table.tobytes())
        if not self.lattice.is_uniform:
            digest.update(c.kind_codes.tobytes())
        return digest.hexdigest()


# ── Applies rate tables to many whole configurations at once, in plain NumPy.


@lru_cache(maxsize=8)
def _neighbours_and_kinds(lattice: Lattice) -> tuple[Array, Array]:
    return lattice.neighbour_table(), lattice.site_kinds()


def transitions(
    tables: RateTables, lattice: Lattice, configurations: Array, active: Sequence[int] | None = None
) -> Iterator[Transitions]:
    """Every move out of the configurations [row, site] that changes only `active` sites."""
    channels, (neighbours, kinds) = tables.channels, _neighbours_and_kinds(lattice)
    sites = list(range(lattice.sites) if active is None else active)
    changeable = configurations[:, sites]
    for anchor in sites:
        for channel, axis in enumerate(channels.axis):
            partner = anchor
            if axis != ON_SITE:
                partner = int(neighbours[anchor, direction_of(axis, forwards=True)])
            if partner not in sites:
                continue
            a, b = configurations[:, anchor], configurations[:, partner]
            index = channels.base[channel, a, b]
            for end, site in enumerate((anchor, partner)):
                index += channels.kind_codes[channel, end, kinds[site]]
                weights = channels.weights[channel, end]
                for direction in np.flatnonzero(weights.any(axis=1)):
                    if (neighbour := neighbours[site, direction]) != MISSING:
                        index += weights[direction][configurations[:, neighbour]]
            rows = np.flatnonzero(channels.rates[index])
            a, b, targets = a[rows], b[rows], changeable[rows]
            targets[:, sites.index(anchor)] = a ^ channels.change[channel, a, b, 0]
            targets[:, sites.index(partner)] = b ^ channels.change[channel, a, b, 1]
            origins = channels.origin[channel, a, b]
            moves = origins * 0 if tables.declared is None else tables.declared[channel, a, b]
            rates = channels.rates[index[rows]]
            yield Transitions(rows, rates, targets, anchor, partner, origins, moves)
