"""The generator of part of a box of the Potts model, as a list of moves.

A letter is a label as the part sees it: first those of its members and their neighbours, and then
the foreign ones. These are interchangeable, so states that differ only by a renaming of them count
as one, which changes no divergence.
"""

from typing import NamedTuple

import numpy as np

from kmc_epr.base.arrays import Array
from kmc_epr.lattice.unit_cell import MISSING
from kmc_epr.methods.boxes.box import MOST_SITES, Box, is_in, rank_in
from kmc_epr.methods.boxes.generator import (
    EVERY_COLOUR,
    TOO_MANY,
    Generator,
    add_move,
    begin_list,
    build_generator,
    part_key,
    size_of,
)
from kmc_epr.methods.protocol import BoxMoves
from kmc_epr.models.potts.rates import PottsRates
from kmc_epr.simulator.kernels.bits import COLOURS, first_of, without_first
from kmc_epr.simulator.kernels.jit import helper, subroutine
from kmc_epr.simulator.kernels.machine import count_bits, u64
from kmc_epr.simulator.kernels.random import mix
from kmc_epr.simulator.system import System

RANDOM_LABELS = 3  # with more, few boxes of a random frame would fit
MOVE_WORK = 50e-9  # to list one move; see methods/boxes/generator.py
SITES, LETTERS = range(2)
WORD_BITS, MOST_LETTER_BITS = 63, 10


class PottsPart(NamedTuple):
    """A part's sites are numbered in the order of the box's members."""

    states: int
    rates: Array  # [neighbours in the new state, in the old one]
    shared_attempts: int  # z under `moves: distinct`, and otherwise 0
    counts: Array  # [(SITES, LETTERS that are not foreign)]
    labels: Array  # [letter]
    frozen: Array  # [letter, site]: the site's frozen neighbours that have it
    links: Array  # [site, site]: the bonds between them
    colours: Array  # [site]
    start: Array  # [site]: letters
    now: Array  # scratch [site]
    around: Array  # scratch [letter]
    renamed: Array  # scratch [foreign letter]


def potts_box_moves(rates: PottsRates, system: System) -> BoxMoves:
    letters = MOST_SITES * (rates.coordination + 2)
    part = PottsPart(
        states=rates.state_count,
        rates=rates.by_counts,
        shared_attempts=rates.shared_attempts,
        counts=np.zeros(2, np.int64),
        labels=np.zeros(letters, np.int64),
        frozen=np.zeros((letters, MOST_SITES), np.int64),
        links=np.zeros((MOST_SITES, MOST_SITES), np.int64),
        start=np.zeros(MOST_SITES, np.int64),
        colours=np.zeros(MOST_SITES, np.int64),
        now=np.zeros(MOST_SITES, np.int64),
        around=np.zeros(letters, np.int64),
        renamed=np.zeros(MOST_SITES + 1, np.int64),
    )
    return BoxMoves(part, random_states=min(rates.state_count, RANDOM_LABELS), size_varies=True)


@helper
def _letter_of(potts: PottsPart, label: int) -> int:
    for letter in range(potts.counts[LETTERS]):
        if potts.labels[letter] == label:
            return letter
    letter = potts.counts[LETTERS]
    potts.labels[letter], potts.counts[LETTERS] = label, letter + 1
    potts.frozen[letter, : potts.counts[SITES]] = 0
    return letter


@part_key.serves(PottsPart)
def _read_part(potts: PottsPart, box: Box, part: int) -> int:
    sites, left = count_bits(u64(part)), part
    potts.counts[SITES], potts.counts[LETTERS] = sites, 0
    for site in range(sites):
        member, left = first_of(left), without_first(left)
        potts.start[site] = _letter_of(potts, box.states[member])
        potts.colours[site] = box.colours[member]
        potts.links[site, :sites] = 0
        for direction in range(box.neighbours.shape[1]):
            other = box.neighbours[member, direction]
            if is_in(part, other):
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
    """Packs the sites' letters, with the foreign ones renamed in the order in which they appear."""
    sites, known, word, renamed = potts.counts[SITES], potts.counts[LETTERS], 0, 0
    potts.renamed[: sites + 1] = -1
    for site in range(sites):
        letter = letters[site]
        if letter >= known:
            if potts.renamed[letter - known] < 0:
                potts.renamed[letter - known], renamed = known + renamed, renamed + 1
            letter = potts.renamed[letter - known]
        word |= letter << bits * site
    return word


@helper
def _letter_in(word: int, site: int, bits: int) -> int:
    return word >> bits * site & (1 << bits) - 1


@helper
def _add_moves_from(potts: PottsPart, generator: Generator, source: int, bits: int) -> bool:
    """Lists the moves out of one state. Returns whether there was room."""
    sites, known, now = potts.counts[SITES], potts.counts[LETTERS], potts.now
    in_use = known
    for site in range(sites):
        now[site] = _letter_in(generator.words[source], site, bits)
        in_use = max(in_use, now[site] + 1)
    for site in range(sites):
        for letter in range(in_use + 1):
            potts.around[letter] = potts.frozen[letter, site] if letter < known else 0
        for other in range(sites):
            potts.around[now[other]] += potts.links[site, other]
        old, scale = now[site], 1.0
        if potts.shared_attempts:
            unlike_states = 0
            for letter in range(in_use):
                unlike_states += letter != old and potts.around[letter] > 0
            scale = potts.shared_attempts / max(unlike_states, 1)
        for letter in range(in_use + 1):
            ways = 1 if letter < in_use else potts.states - in_use
            rate = scale * ways * potts.rates[potts.around[letter], potts.around[old]]
            if rate > 0.0:
                now[site] = letter
                word, now[site] = _word_of(potts, now, bits), old
                if word == generator.words[source]:
                    continue
                if not add_move(generator, source, word, potts.colours[site], rate):
                    return False
    return True


@subroutine
def _list_moves(potts: PottsPart, generator: Generator) -> int:
    sites = potts.counts[SITES]
    bits, foreign = min(WORD_BITS // sites, MOST_LETTER_BITS), sites if potts.rates[0, 0] else 0
    if min(potts.counts[LETTERS] + foreign, potts.states) > 1 << bits:
        return TOO_MANY
    begin_list(generator, _word_of(potts, potts.start, bits))
    source = 0
    while source < generator.state_count[0]:
        if not _add_moves_from(potts, generator, source, bits):
            return TOO_MANY
        source += 1
    return generator.state_count[0]


@build_generator.serves(PottsPart)
def _build_potts(potts: PottsPart, box: Box, part: int, generator: Generator) -> int:
    states = _list_moves(potts, generator)
    generator.work[0] += MOVE_WORK * size_of(generator, states, EVERY_COLOUR)
    return states
