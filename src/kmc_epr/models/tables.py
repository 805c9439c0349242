"""A model as data. The simulator, the estimators and the exact solver read nothing else."""

import hashlib
import zlib
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from kmc_epr.base.arrays import Array


class Channels(NamedTuple):
    """The moves that can happen at a site (the anchor), or on its bond to the next site.

    Moves that exclude each other share a channel. With states `a` on the anchor and `b` on its
    partner (a single-site move is its own partner), a channel's rate is

        rates[base[c, a, b] + Σ weights[c, end, direction, state of that neighbour]]

    where end 0 is the anchor, end 1 the partner, and direction is 2·axis + (1 if forwards).
    """

    axis: Array  # [channel]: the bond's axis, or −1 for single-site moves
    base: Array  # [channel, a, b]: 0, a block of zero rates, where no move applies
    change: Array  # [channel, a, b, end]: old state XOR new state
    origin: Array  # [channel, a, b]: the end that starts the move
    weights: Array  # [channel, end, direction, state]
    rates: Array
    bond_owned: bool  # whether the lower colour owns a two-site move, not its origin


@dataclass(frozen=True, eq=False)
class RateTables:
    states: tuple[str, ...]
    channels: Channels
    site_block: int  # table entries per single-site move
    unconstrained: bool  # no neighbourhood switches a move off
    complete: bool  # the parameters switch no move off

    @property
    def dimension(self) -> int:
        return self.channels.weights.shape[2] // 2

    @cached_property
    def has_pair_moves(self) -> bool:
        return bool((self.channels.axis >= 0).any())

    @cached_property
    def reads_neighbours(self) -> bool:
        return bool(self.channels.weights.any())

    @cached_property
    def pair_reads_neighbours(self) -> bool:
        return bool(self.channels.weights[self.channels.axis >= 0].any())

    @property
    def cell_gap(self) -> int:
        """The sites needed between two cells for their moves to be independent."""
        return 1 + self.has_pair_moves + self.pair_reads_neighbours

    @property
    def splits_into_clusters(self) -> bool:
        """Whether shortest paths touch only the sites that they change (estimators/clusters.py)."""
        three_environments_fit_a_word = len(self.states) * self.site_block <= 2**17
        return not self.has_pair_moves and self.unconstrained and three_environments_fit_a_word

    @cached_property
    def largest_rate(self) -> float:
        return float(self.channels.rates.max())

    @cached_property
    def rates_checksum(self) -> int:
        return zlib.crc32(self.channels.rates.tobytes())

    @cached_property
    def fingerprint(self) -> str:
        """Equal for two files that declare the same process, up to rounding."""
        digest = hashlib.sha256()
        for table in self.channels._replace(rates=self.channels.rates.astype(np.float32)):
            digest.update(np.asarray(table).tobytes())
        return digest.hexdigest()
