"""The key and the generator of part of a box, for a model with rate tables.

The part's state is a word, with STATE_BITS for each member of the box.
"""

from typing import NamedTuple

import numpy as np

from kmc_epr.base.arrays import Array
from kmc_epr.lattice.unit_cell import MISSING
from kmc_epr.methods.boxes.box import MOST_SITES, Box, has, is_in, rank_in
from kmc_epr.methods.boxes.generator import (
    DIAGONAL_RATE,
    EVERY_COLOUR,
    LISTED_RATE,
    MOST_ENTRIES,
    MOST_STATES,
    TOO_MANY,
    Generator,
    add_move,
    begin_list,
    build_generator,
    part_key,
    size_of,
)
from kmc_epr.methods.protocol import BoxMoves
from kmc_epr.simulator.kernels.bits import (
    COLOURS,
    STATE,
    STATE_BITS,
    STATES,
    first_of,
    without_first,
)
from kmc_epr.simulator.kernels.jit import helper, subroutine
from kmc_epr.simulator.kernels.machine import count_bits, i64, u64
from kmc_epr.simulator.kernels.random import mix
from kmc_epr.simulator.kernels.sites import forwards
from kmc_epr.simulator.rate_tables import ON_SITE, Channels
from kmc_epr.simulator.system import System


class TabledPart(NamedTuple):
    channels: Channels
    site_states: int
    uses_diagonals: bool  # they number every state, so they suit models that can reach them all
    # Sums of these are equal if frozen neighbours add the same to every rate index.
    frozen_tags: Array  # [direction, state]
    link_tags: Array  # [direction, member]

    # The slots that lie wholly in the part.
    slot_count: Array  # [1]
    channel: Array  # [slot]
    anchor: Array  # [slot]: a member
    partner: Array  # [slot]
    frozen_code: Array  # [slot]: what kinds and frozen neighbours add to the rate index
    read_count: Array  # [slot]: how many neighbours in the part add to it
    read_members: Array  # [slot, read]
    read_codes: Array  # [slot, read, state]


def tabled_box_moves(system: System) -> BoxMoves:
    tables, random = system.tables, np.random.default_rng(0)
    weights = tables.channels.weights.astype(np.uint64)
    factors = random.integers(2**63, size=(*weights.shape[:2], 1, 1), dtype=np.uint64)
    slots, directions = MOST_SITES * tables.slots_per_site, weights.shape[2]
    model = TabledPart(
        channels=tables.channels,
        site_states=tables.state_count,
        uses_diagonals=bool(tables.moves_in_any_order and tables.complete),
        frozen_tags=(weights * factors).sum(axis=(0, 1)),
        link_tags=random.integers(2**63, size=(directions, MOST_SITES), dtype=np.uint64),
        slot_count=np.zeros(1, np.int64),
        channel=np.zeros(slots, np.int64),
        anchor=np.zeros(slots, np.int64),
        partner=np.zeros(slots, np.int64),
        frozen_code=np.zeros(slots, np.int64),
        read_count=np.zeros(slots, np.int64),
        read_members=np.zeros((slots, 2 * directions), np.int64),
        read_codes=np.zeros((slots, 2 * directions, STATES), np.int64),
    )
    return BoxMoves(model, random_states=tables.state_count, size_varies=False)


@part_key.serves(TabledPart)
def _tabled_key(model: TabledPart, box: Box, part: int) -> int:
    key, left = u64(0), part
    while left:
        member, left = first_of(left), without_first(left)
        tag = u64((box.kinds[member] * COLOURS + box.colours[member]) * STATES + box.states[member])
        for direction in range(box.neighbours.shape[1]):
            other = box.neighbours[member, direction]
            if is_in(part, other):
                tag += model.link_tags[direction, rank_in(part, other)]
            elif other != MISSING:
                tag += model.frozen_tags[direction, box.neighbour_states[member, direction]]
        key = mix(key ^ tag)
    return key


@helper
def _read_end(model: TabledPart, box: Box, part: int, slot: int, end: int) -> None:
    channel, member = model.channel[slot], model.partner[slot] if end else model.anchor[slot]
    model.frozen_code[slot] += model.channels.kind_codes[channel, end, box.kinds[member]]
    for direction in range(box.neighbours.shape[1]):
        other = box.neighbours[member, direction]
        weights = model.channels.weights[channel, end, direction]
        if is_in(part, other):
            read, matters = model.read_count[slot], False
            model.read_members[slot, read] = other
            for state in range(STATES):
                model.read_codes[slot, read, state] = weights[state]
                matters |= weights[state] != 0
            if matters:
                model.read_count[slot] += 1
        elif other != MISSING:
            model.frozen_code[slot] += weights[box.neighbour_states[member, direction]]


@subroutine
def list_slots(model: TabledPart, box: Box, part: int) -> None:
    count = 0
    for anchor in range(MOST_SITES):
        if not has(part, anchor):
            continue
        for channel, axis in enumerate(model.channels.axis):
            partner = anchor if axis == ON_SITE else box.neighbours[anchor, forwards(axis)]
            if is_in(part, partner):
                model.channel[count], model.anchor[count] = channel, anchor
                model.partner[count] = partner
                model.frozen_code[count] = model.read_count[count] = 0
                for end in range(1 if axis == ON_SITE else 2):
                    _read_end(model, box, part, count, end)
                count += 1
    model.slot_count[0] = count


@helper
def _state_of(word: int, member: int) -> int:
    return u64(word >> STATE_BITS * member & STATE)


@helper
def _at_member(field: int, member: int) -> int:
    return i64(field) << STATE_BITS * member


@helper
def _rate_at(model: TabledPart, slot: int, word: int, base: int) -> float:
    """The rate of the slot's move whose block of rates begins at `base`."""
    row = u64(slot)
    index = base + model.frozen_code[row]
    for read in range(u64(model.read_count[row])):
        index += model.read_codes[row, read, _state_of(word, model.read_members[row, read])]
    return model.channels.rates[u64(max(index, 0))]


@subroutine
def _list_moves(model: TabledPart, box: Box, part: int, generator: Generator) -> int:
    channels = model.channels
    start_word = source = 0
    for member in range(MOST_SITES):
        if has(part, member):
            start_word |= _at_member(box.states[member], member)
    begin_list(generator, start_word)
    while source < generator.state_count[0]:
        word = generator.words[source]
        for slot in range(model.slot_count[0]):
            anchor, partner = model.anchor[slot], model.partner[slot]
            entry = u64(model.channel[slot]), _state_of(word, anchor), _state_of(word, partner)
            base = channels.base[entry]
            rate = _rate_at(model, slot, word, base) if base else 0.0
            if rate == 0.0:
                continue
            change = _at_member(channels.change[entry][0], anchor)
            change |= _at_member(channels.change[entry][1], partner)
            origin = channels.origin[entry]
            owner = channels.owners[origin, box.colours[anchor], box.colours[partner]]
            if not add_move(generator, source, word ^ change, owner, rate):
                return TOO_MANY
        source += 1
    return generator.state_count[0]


@helper
def _number_states(site_states: int, box: Box, part: int, generator: Generator) -> None:
    """Gives each state its word, and each pair of diagonals its shift and colour."""
    place_value, pair = 1, 0
    generator.start[0] = generator.words[0] = 0
    while part:
        member, part = first_of(part), without_first(part)
        generator.start[0] += box.states[member] * place_value
        for digit in range(1, site_states):
            shift = digit * place_value
            generator.shifts[pair], generator.pair_colours[pair] = shift, box.colours[member]
            pair += 1
            for lower in range(place_value):
                generator.words[shift + lower] = generator.words[lower] | _at_member(digit, member)
        place_value *= site_states
    generator.pair_count[0] = pair


@subroutine
def fill_diagonals(model: TabledPart, box: Box, part: int, generator: Generator) -> int:
    """Builds the generator of the listed slots. Returns the number of states, or TOO_MANY."""
    sites, pairs_per_site = count_bits(u64(part)), model.site_states - 1
    states, pairs = model.site_states**sites, sites * pairs_per_site
    if not 0 < states <= min(MOST_STATES, MOST_ENTRIES // pairs):
        return TOO_MANY
    _number_states(model.site_states, box, part, generator)
    generator.raising[: pairs * states] = generator.lowering[: pairs * states] = 0.0
    for slot in range(model.slot_count[0]):
        first_pair = rank_in(part, model.anchor[slot]) * pairs_per_site
        place_value = generator.shifts[first_pair]
        for digit in range(model.site_states):
            entry = model.channel[slot], digit, digit
            rise = (digit ^ model.channels.change[entry][0]) - digit
            if rise == 0:
                continue
            side = generator.raising if rise > 0 else generator.lowering
            offset = (first_pair + abs(rise) - 1) * states + rise * place_value
            base = model.channels.base[entry]
            for first in range(digit * place_value, states, model.site_states * place_value):
                for source in range(first, first + place_value):
                    word = generator.words[u64(source)]
                    side[u64(offset + source)] += _rate_at(model, slot, word, base)
    return states


@build_generator.serves(TabledPart)
def _build_tabled(model: TabledPart, box: Box, part: int, generator: Generator) -> int:
    list_slots(model, box, part)
    if model.uses_diagonals:
        states, work_each = fill_diagonals(model, box, part, generator), DIAGONAL_RATE
    else:
        states, work_each = _list_moves(model, box, part, generator), LISTED_RATE
    generator.work[0] += work_each * size_of(generator, states, EVERY_COLOUR)
    return states
