"""Turns a model's rate functions into its tables."""

from collections import Counter
from dataclasses import dataclass
from functools import lru_cache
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
from kmc_epr.models.model_file import ModelFile, Parameters, describe_failure
from kmc_epr.models.site import ReadsMore, Site, Watch
from kmc_epr.models.tabled import TabledRates
from kmc_epr.simulator.rate_tables import ON_SITE, Channels, owner_table

# ── Calls rate functions on every neighbourhood that they tell apart, once, to fill their blocks.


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


# ── Lays a model's moves out in channels, and joins their blocks into its tables.


def _assign_channels(blocks: list[Block]) -> tuple[list[Layout], list[int]]:
    """Returns each channel's layout, and each block's channel.

    The n-th move of a layout that fits the same states goes to that layout's n-th channel.
    """
    taken: Counter[tuple[Layout, tuple[str, str]]] = Counter()
    homes = []
    for block in blocks:
        key = (block.layout, block.placement.by_end(block.placement.move.before))
        homes.append((block.layout, taken[key]))
        taken[key] += 1
    channels = sorted(dict.fromkeys(homes), key=lambda home: (home[0].axis, home[1]))
    return [layout for layout, _ in channels], [channels.index(home) for home in homes]


def _join(
    model: ModelFile, lattice: Lattice, blocks: list[Block], hop_owner: str
) -> tuple[Channels, Array]:
    """Returns the channels, and the declared move of each of their entries."""
    layouts, channel_of = _assign_channels(blocks)
    if len(layouts) > limits.CHANNELS:
        raise KmcEprError(
            f"{model.path}: {len(layouts)} moves can compete at one site of "
            f"{lattice.unit_cell.name}, past the limit of {limits.CHANNELS}; merge those with the "
            "same states before and after"
        )
    base = np.zeros((len(layouts), limits.STATES, limits.STATES), np.int32)
    change = np.zeros((*base.shape, 2), np.uint8)
    origin = np.zeros(base.shape, np.uint8)
    declared = np.zeros(base.shape, np.int32)
    first = zero_block = max(layout.size for layout in layouts)
    for block, channel in zip(blocks, channel_of, strict=True):
        placement = block.placement
        a, b = map(model.states.index, placement.by_end(placement.move.before))
        new_a, new_b = map(model.states.index, placement.by_end(placement.move.after))
        entry = (channel, a, b)
        base[entry], origin[entry], change[entry] = first, placement.origin, (a ^ new_a, b ^ new_b)
        declared[entry] = model.moves.index(placement.move)
        first += len(block.rates)
    channels = Channels(
        axis=np.array([layout.axis for layout in layouts]),
        base=base,
        change=change,
        origin=origin,
        weights=np.array([layout.weights() for layout in layouts]),
        rates=np.nan_to_num(np.concatenate([np.zeros(zero_block), *(b.rates for b in blocks)])),
        kind_codes=np.array([layout.kind_codes() for layout in layouts]),
        owners=owner_table(hop_owner),
    )
    return channels, declared


def _interacts(block: Block) -> bool:
    if block.layout.axis != ON_SITE:
        return True
    by_variant = block.rates.reshape(-1, block.layout.codings[0].variant_size)
    return bool((np.nanmin(by_variant, axis=1) < np.nanmax(by_variant, axis=1)).any())


@lru_cache(maxsize=16)
def tabulate(
    model: ModelFile, parameters: Parameters, lattice: Lattice, hop_owner: str
) -> TabledRates:
    """The tables serve every lattice of which `lattice` is the miniature."""
    filler = BlockFiller(model, lattice, SimpleNamespace(**dict(parameters)))
    with model.surroundings():
        blocks = filler.blocks(ends=1) + filler.blocks(ends=2)
    live = [block for block in blocks if np.nanmax(block.rates) > 0]
    if not live:
        raise KmcEprError(f"{model.path}: every rate is 0 with {dict(parameters)}; nothing moves")
    site_layouts = {block.layout for block in live if block.layout.axis == ON_SITE}
    channels, declared = _join(model, lattice, live, hop_owner)
    return TabledRates(
        states=model.states,
        lattice=lattice,
        hop_owner=hop_owner,
        channels=channels,
        site_block=site_layouts.pop().size if len(site_layouts) == 1 else None,
        unconstrained=all(np.nanmin(block.rates) > 0 for block in live),
        complete=len(live) == len(blocks),
        sites_interact=any(map(_interacts, live)),
        declared=declared,
        move_groups=model.move_groups,
    )
