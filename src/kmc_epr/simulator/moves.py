"""How kernels read a slot's move from the rate tables (rate_tables.py has the formula)."""

from kmc_epr.base.arrays import Array
from kmc_epr.simulator.kernels.bits import COLOURS, STATES, colour_at, state_at
from kmc_epr.simulator.kernels.jit import helper
from kmc_epr.simulator.kernels.machine import i64, item, u64
from kmc_epr.simulator.kernels.sites import (
    Geometry,
    direction_count,
    forwards,
    is_bond,
    is_uniform,
    kind_at,
    neighbour,
    offset_of,
)
from kmc_epr.simulator.rate_tables import ON_SITE, Channels


@helper
def neighbour_code(
    frame: Array, geometry: Geometry, channels: Channels, channel: int, end: int, site: int
) -> int:
    """What one end's kind and neighbours add to a channel's rate index."""
    row, kind, code = 2 * channel + end, kind_at(geometry, site), 0
    if not is_uniform(geometry):
        code += item(channels.kind_codes, row * len(geometry.offsets) + kind)
    for direction in range(direction_count(geometry)):
        offset = offset_of(geometry, kind, direction)
        if is_bond(geometry, offset):
            first = (row * direction_count(geometry) + direction) * STATES
            code += item(channels.weights, first + state_at(frame, site + offset))
    return code


@helper
def entry_of(frame: Array, channel: int, anchor: int, partner: int) -> int:
    """The flat index [channel, a, b] into the channels' tables."""
    return (channel * STATES + state_at(frame, anchor)) * STATES + state_at(frame, partner)


@helper
def index_from(geometry: Geometry, total: int) -> int:
    """The rate index whose parts add up to `total`: 0 for a slot that the lattice lacks."""
    return total if is_uniform(geometry) else max(total, 0)


@helper
def rate_index(
    frame: Array, geometry: Geometry, channels: Channels, channel: int, anchor: int, partner: int
) -> int:
    total = item(channels.base, entry_of(frame, channel, anchor, partner))
    total += neighbour_code(frame, geometry, channels, channel, 0, anchor)
    if partner != anchor:
        total += neighbour_code(frame, geometry, channels, channel, 1, partner)
    return u64(index_from(geometry, total))


@helper
def partner_of(
    frame: Array, geometry: Geometry, channels: Channels, channel: int, anchor: int
) -> int:
    axis = channels.axis[u64(channel)]
    return anchor if axis == ON_SITE else neighbour(frame, geometry, anchor, forwards(axis))


@helper
def owner_from(frame: Array, channels: Channels, origin: int, anchor: int, partner: int) -> int:
    """The colour that owns a move which starts at this end."""
    row = origin * COLOURS + colour_at(frame, anchor)
    return i64(item(channels.owners, row * COLOURS + colour_at(frame, partner)))


@helper
def owner(frame: Array, channels: Channels, channel: int, anchor: int, partner: int) -> int:
    """The colour that owns the slot's move."""
    origin = i64(item(channels.origin, entry_of(frame, channel, anchor, partner)))
    return owner_from(frame, channels, origin, anchor, partner)
