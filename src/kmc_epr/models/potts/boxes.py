"""The generator of part of a box of the Potts model, as a list of moves.

A letter is a label as the part sees it: first those of its members and their neighbours, and then
the foreign ones. These are interchangeable, so states that differ only by a renaming of them count
as one, which changes no divergence.
"""

from typing import NamedTuple

import numpy as np

from kmc_epr.base.arrays import Array
from kmc_epr.geometry.unit_cell import MISSING
from kmc_epr.kernels.bits import COLOURS, first_of, without_first
from kmc_epr.kernels.hashing import mix
from kmc_epr.kernels.jit import helper, subroutine
from kmc_epr.kernels.machine import count_bits, u64
from kmc_epr.methods.boxes.box import (
    MOST_SITES,
    OUTSIDE,
    Box,
    has,
    rank_in,
)
from kmc_epr.methods.boxes.moves import TOO_MANY, Moves, add_move, begin_moves, end_moves
from kmc_epr.models.potts.rates import PottsRates

SITES, LETTERS = range(2)
WORD_BITS, MOST_LETTER_BITS = 63, 10


class PottsPart(NamedTuple):
    """Its sites are numbered in the order of the box's members."""

    states: int
    rates: Array  # [neighbours in the new state, in the old one]
    counts: Array  # [(SITES, LETTERS that are not foreign)]
    labels: Array  # [letter]
    frozen: Array  # [letter, site]: the site's frozen neighbours that have it
    links: Array  # [site, site]: the bonds between them
    colours: Array  # [site]
    start: Array  # [site]: letters
    now: Array  # scratch [site]
    around: Array  # scratch [letter]
    renamed: Array  # scratch [foreign letter]


def new_potts_part(potts: PottsRates) -> PottsPart:
    letters = MOST_SITES * (potts.coordination + 2)

    def integers(*shape: int) -> Array:
        return np.zeros(shape, np.int64)

    return PottsPart(
        potts.state_count, potts.by_counts,
        integers(2), integers(letters), integers(letters, MOST_SITES),
        integers(MOST_SITES, MOST_SITES), integers(MOST_SITES), integers(MOST_SITES),
        integers(MOST_SITES), integers(letters), integers(MOST_SITES + 1),
    )  # fmt: skip


@helper
def _letter_of(potts: PottsPart, label: int) -> int:
    for letter in range(potts.counts[LETTERS]):
        if potts.labels[letter] == label:
            return letter
    letter = potts.counts[LETTERS]
    potts.labels[letter], potts.counts[LETTERS] = label, letter + 1
    for site in range(potts.counts[SITES]):
        potts.frozen[letter, site] = 0
    return letter


@subroutine
def read_part(box: Box, part: int, potts: PottsPart) -> int:
    """Returns a key of all that its dynamics depend on."""
    sites, left = count_bits(u64(part)), part
    potts.counts[SITES], potts.counts[LETTERS] = sites, 0
    for site in range(sites):
        member, left = first_of(left), without_first(left)
        potts.start[site], potts.colours[site] = (
            _letter_of(potts, box.states[member]),
            box.colours[member],
        )
        for other in range(sites):
            potts.links[site, other] = 0
        for direction in range(box.neighbours.shape[1]):
            other = box.neighbours[member, direction]
            if other not in (MISSING, OUTSIDE) and has(part, other):
                potts.links[site, rank_in(part, other)] += 1
            elif other != MISSING:
                potts.frozen[_letter_of(potts, box.neighbour_states[member, direction]), site] += 1
    key = mix(u64(sites))
    for site in range(sites):
        key = mix(key ^ u64(potts.start[site] * COLOURS + potts.colours[site]))
        for other in range(site):
            key = mix(key ^ u64(potts.links[site, other]))
        for letter in range(potts.counts[LETTERS]):
            key = mix(key ^ u64(potts.frozen[letter, site]))
    return key


@helper
def _word_of(potts: PottsPart, letters: Array, bits: int) -> int:
    """With the foreign letters renamed in the order in which they appear."""
    sites, known, word, renamed = potts.counts[SITES], potts.counts[LETTERS], 0, 0
    for foreign in range(sites + 1):
        potts.renamed[foreign] = -1
    for site in range(sites):
        letter = letters[site]
        if letter >= known:
            if potts.renamed[letter - known] < 0:
                potts.renamed[letter - known], renamed = known + renamed, renamed + 1
            letter = potts.renamed[letter - known]
        word |= letter << bits * site
    return word


@helper
def _add_moves_from(
    potts: PottsPart, moves: Moves, source: int, states: int, bits: int
) -> tuple[int, bool]:
    sites, known, now = potts.counts[SITES], potts.counts[LETTERS], potts.now
    in_use = known
    for site in range(sites):
        now[site] = moves.words[source] >> bits * site & (1 << bits) - 1
        in_use = max(in_use, now[site] + 1)
    for site in range(sites):
        for letter in range(in_use + 1):
            potts.around[letter] = potts.frozen[letter, site] if letter < known else 0
        for other in range(sites):
            potts.around[now[other]] += potts.links[site, other]
        old = now[site]
        for letter in range(in_use + 1):
            ways = 1 if letter < in_use else potts.states - in_use
            rate = ways * potts.rates[potts.around[letter], potts.around[old]]
            if rate > 0.0:
                now[site] = letter
                word, now[site] = _word_of(potts, now, bits), old
                if word != moves.words[source]:
                    states, fits = add_move(moves, source, word, potts.colours[site], rate, states)
                    if not fits:
                        return states, False
    return states, True


@subroutine
def list_potts_moves(potts: PottsPart, moves: Moves) -> int:
    """Of the part that was last read. Returns the number of states, or TOO_MANY."""
    sites = potts.counts[SITES]
    bits, foreign = min(WORD_BITS // sites, MOST_LETTER_BITS), sites if potts.rates[0, 0] else 0
    if min(potts.counts[LETTERS] + foreign, potts.states) > 1 << bits:
        return TOO_MANY
    begin_moves(moves, _word_of(potts, potts.start, bits))
    source, states, fits = 0, 1, True
    while source < states and fits:
        states, fits = _add_moves_from(potts, moves, source, states, bits)
        source += 1
    return end_moves(moves, states, fits)
