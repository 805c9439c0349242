"""Calls rate functions on every neighbourhood that they tell apart, once, to fill their blocks."""

from dataclasses import dataclass
from itertools import product
from math import inf
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np

from kmc_epr.base import limits
from kmc_epr.base.arrays import Array
from kmc_epr.base.errors import KmcEprError
from kmc_epr.lattice.geometry import Lattice
from kmc_epr.lattice.unit_cell import direction_of
from kmc_epr.models.coding import Coding, Layout
from kmc_epr.models.definition import DeclaredMove
from kmc_epr.models.model_file import ModelFile, describe_failure
from kmc_epr.models.site import ReadsMore, Site, Watch
from kmc_epr.simulator.rate_tables import ON_SITE


class TooLarge(KmcEprError):
    pass


class Placement(NamedTuple):
    """A move laid on a site, or on a bond axis with its origin at one end."""

    move: DeclaredMove
    axis: int
    origin: int  # 0 for the anchor, 1 for the partner

    def by_end(self, states: tuple[str, ...]) -> tuple[str, str]:
        """Reorders (origin, target) as (anchor, partner)."""
        return (states[-1], states[0]) if self.origin else (states[0], states[-1])


class Block(NamedTuple):
    placement: Placement
    layout: Layout
    rates: Array  # NaN marks the codes that no neighbourhood has


def _sites(
    layout: Layout, placement: Placement, watch: Watch, end: int, variant: int
) -> list[tuple[int, Site]]:
    """Lists each distinct neighbourhood of one end, with its share of the index into the block."""
    coding, move = layout.codings[end], placement.move
    before, after = placement.by_end(move.before), placement.by_end(move.after)
    other_end = {} if coding.towards is None else {coding.towards: before[1 - end]}
    state, becomes = before[end], after[end]
    kind, place_value = coding.example(variant), layout.place_value(end)
    return [
        (code * place_value, Site(state, becomes, around | other_end, kind, coding, watch))
        for code, around in coding.neighbourhoods(variant)
    ]


@dataclass(frozen=True)
class BlockFiller:
    model: ModelFile
    lattice: Lattice
    parameters: SimpleNamespace

    def blocks(self, ends: int) -> list[Block]:
        """Fills a block for each placement of the moves of so many sites.

        Those on one axis share a layout, and so their channels, unless that is too large.
        """
        axes = [ON_SITE]
        if ends == 2:
            axes = sorted({d // 2 for kind in self.lattice.kinds for d in kind.directions})
        moves = [move for move in self.model.moves if len(move.before) == ends]
        placements = [Placement(*place) for place in product(moves, axes, range(ends))]
        if not placements:
            return []
        try:
            by_axis = ([laid for laid in placements if laid.axis == axis] for axis in axes)
            blocks = [block for group in by_axis for block in self._share(group, len(placements))]
        except TooLarge:
            blocks = [self._share([laid], len(placements))[0] for laid in placements]
        return sorted(blocks, key=lambda block: placements.index(block.placement))

    def _share(self, placements: list[Placement], rivals: int) -> list[Block]:
        """Fills the blocks of placements on one axis, in the coarsest layout that serves them all.

        Each block may take the share 1 / `rivals` of the limits; TooLarge is raised past that.
        """
        axis, states = placements[0].axis, self.model.states
        ends = [None] if axis == ON_SITE else [direction_of(axis, ahead) for ahead in (True, False)]
        codings = {towards: Coding(states, self.lattice, towards) for towards in ends}
        while True:
            layout = Layout(axis, tuple(codings.values()))
            self._check_size(layout, placements[0].move, rivals)
            try:
                return [self._fill(layout, laid) for laid in placements]
            except ReadsMore as more:
                codings[more.coding.towards] = more.coding

    def _check_size(self, layout: Layout, move: DeclaredMove, rivals: int) -> None:
        entries, calls = layout.size * rivals, layout.calls * rivals
        if entries > limits.TABLE_ENTRIES or calls > limits.RATE_CALLS:
            raise TooLarge(
                f"{self.model.path}: on {self.lattice.unit_cell.name}, move {move} and its "
                f"like need {entries:,} table entries and {calls:,} rate calls or more; the limits "
                f"are {limits.TABLE_ENTRIES:,} and {limits.RATE_CALLS:,}. Count fewer states, read "
                "fewer single neighbours, or use a lattice with fewer neighbours."
            )

    def _fill(self, layout: Layout, placement: Placement) -> Block:
        rates, watch = np.full(layout.size, np.nan), Watch()
        for variants in layout.variants:
            by_end = (_sites(layout, placement, watch, *end) for end in enumerate(variants))
            for ends in product(*by_end):
                sites = [site for _, site in ends]
                if placement.origin:
                    sites.reverse()
                rates[sum(code for code, _ in ends)] = self._rate(placement.move, sites, watch)
        return Block(placement, layout, rates)

    def _rate(self, move: DeclaredMove, sites: list[Site], watch: Watch) -> float:
        path = self.model.path
        try:
            try:
                rate = move.rate(*sites, self.parameters)
            finally:
                if watch.stopped_by:  # even if the function caught it
                    raise watch.stopped_by
            if not hasattr(rate, "__float__"):
                problem = f"{path}: the rate is {rate!r}; return a number"
            elif not 0 <= float(rate) < inf:
                problem = f"{path}: the rate is {float(rate):g}; it must be finite and at least 0"
            else:
                return float(rate)
        except (Exception, SystemExit) as error:
            problem = describe_failure(error, path)
        values = ", ".join(f"{name} = {value}" for name, value in vars(self.parameters).items())
        raise KmcEprError(
            f"{problem}\n  in move {move}\n  at {' next to '.join(map(str, sites))}"
            + (f"\n  with {values}" if values else "")
        )
