"""Lays a model's moves out in channels, and joins their blocks into its tables."""

from collections import Counter
from functools import lru_cache
from types import SimpleNamespace

import numpy as np

from kmc_epr.base import limits
from kmc_epr.base.arrays import Array
from kmc_epr.base.errors import KmcEprError
from kmc_epr.lattice.geometry import Lattice
from kmc_epr.models.blocks import Block, BlockFiller
from kmc_epr.models.coding import Layout
from kmc_epr.models.model_file import ModelFile, Parameters
from kmc_epr.models.tabled import TabledRates
from kmc_epr.simulator.hop_owners import owner_table
from kmc_epr.simulator.rate_tables import ON_SITE, Channels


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
