"""Every field that is packed into a byte or a word, with the helpers that pack and unpack it."""

from typing import Any

from kmc_epr.base.arrays import Array
from kmc_epr.simulator.kernels.jit import helper
from kmc_epr.simulator.kernels.machine import count_bits, i64, u64

# A site's byte, from the lowest bit: state (3 bits), colour (3), HALO, MIRRORED.
STATE_BITS = COLOUR_BITS = 3
STATES, COLOURS = 1 << STATE_BITS, 1 << COLOUR_BITS
STATE = STATES - 1
HALO = 1 << STATE_BITS + COLOUR_BITS  # no site, or a site's periodic image
MIRRORED = 2 * HALO  # the site is stored more than once


@helper
def state_at(frame: Array, position: int) -> int:
    return i64(frame[u64(position)] & STATE)


@helper
def colour_at(frame: Array, position: int) -> int:
    return i64(frame[u64(position)] >> STATE_BITS) & COLOURS - 1


# A Potts site has a 32-bit word: that byte, with a state of 0, and above it a label.
LABEL_SHIFT = 8
CONTENT = -1 << LABEL_SHIFT | STATE  # the state or the label, whichever the frame holds


@helper
def label_at(frame: Array, position: int) -> int:
    return i64(frame[u64(position)] >> LABEL_SHIFT)


@helper
def content_at(frame: Array, position: int) -> int:
    """The state or the label, whichever the frame holds. The other is 0."""
    return state_at(frame, position) + label_at(frame, position)


@helper
def label_change(old: int, new: int) -> int:
    """What to XOR a site's word with, to change its label."""
    return (old ^ new) << LABEL_SHIFT


# Eight bytes at once. A tally has 1 in each byte that counts, and 0 in the others.
EACH_BYTE = u64(0x0101010101010101)
EACH_STATE = u64(0x0101010101010101 * STATE)


@helper
def tally_filled(word: Any) -> Any:
    """The bytes whose state is not 0: adding the largest state then carries out of the field."""
    return ((word & EACH_STATE) + EACH_STATE) >> u64(STATE_BITS) & EACH_BYTE


@helper
def tally_state(word: Any, state: int) -> Any:
    return tally_filled(word ^ EACH_BYTE * u64(state)) ^ EACH_BYTE


@helper
def tally_odd_colour(word: Any) -> Any:
    return word >> u64(STATE_BITS) & EACH_BYTE


@helper
def tally_sites(word: Any, first_bytes: int) -> Any:
    """The bytes outside the halo, among the first so many."""
    among_first = EACH_BYTE >> u64(8 * (8 - min(first_bytes, 8)))
    return ~word >> u64(STATE_BITS + COLOUR_BITS) & among_first


# An attempt of thinning, from the lowest bit: draw (24 bits), channel (8), anchor (32).
# It succeeds if its draw is below its move's threshold. Both count from 1 to 2^ACCEPT_BITS.
ACCEPT_BITS = 16
ROW_BITS, PLACE_BITS = 32, 16  # with those, the parts of the random word that makes an attempt
CHANNEL_SHIFT, ANCHOR_SHIFT = 24, 32
CHANNELS, DRAW = 1 << ANCHOR_SHIFT - CHANNEL_SHIFT, (1 << CHANNEL_SHIFT) - 1
ALWAYS, NEVER = 0, 2 << ACCEPT_BITS  # draws below and above every threshold
POSITIONS = 1 << 63 - ANCHOR_SHIFT


def pack_slots(anchors: Any, channel: int) -> Any:
    """Attempts without a draw. Adding two of them adds their anchors and their channels."""
    return (anchors << ANCHOR_SHIFT) + (channel << CHANNEL_SHIFT)


@helper
def further_along(positions: int, draw: int) -> int:
    """What to add to a packed slot to move its anchor on, and to give it a draw."""
    return positions << ANCHOR_SHIFT | draw


@helper
def anchor_of(attempt: int) -> int:
    return attempt >> ANCHOR_SHIFT


@helper
def channel_of(attempt: int) -> int:
    return attempt >> CHANNEL_SHIFT & CHANNELS - 1


@helper
def draw_of(attempt: int) -> int:
    return attempt & DRAW


row_length = draw_of  # a row is packed like its first slot, with its length in place of a draw


@helper
def with_draw(attempt: int, draw: int) -> int:
    return attempt & ~DRAW | draw


# An outcome, from the lowest bit: the anchor's change (3 bits), the partner's (3), the end that
# starts the move (2), the threshold.
ORIGIN_SHIFT, THRESHOLD_SHIFT = 2 * STATE_BITS, 8


def pack_outcomes(thresholds: Array, origins: Array, changes: Array) -> Array:
    """The outcomes with these fields. The last axis of `changes` is the end."""
    move = origins << ORIGIN_SHIFT | changes[..., 1] << STATE_BITS | changes[..., 0]
    return thresholds << THRESHOLD_SHIFT | move


@helper
def threshold_of(outcome: int) -> int:
    return outcome >> THRESHOLD_SHIFT


@helper
def origin_of(outcome: int) -> int:
    return outcome >> ORIGIN_SHIFT & 1


@helper
def change_of(outcome: int, end: int) -> int:
    return outcome >> STATE_BITS * end & STATE


# A set of small numbers has a bit for each.


@helper
def first_of(numbers: int) -> int:
    return count_bits(u64((numbers & -numbers) - 1))


@helper
def nth_of(numbers: int, n: int, bound: int) -> int:
    """The member that has n smaller ones, by bisection. All are below the bound."""
    found = 0
    for half in (32, 16, 8, 4, 2, 1):
        if half < bound:
            smaller = numbers & (1 << found + half) - 1
            found += half if count_bits(u64(smaller)) <= n else 0
    return found


@helper
def is_in(numbers: int, number: int) -> bool:
    return numbers >> number & 1 != 0


@helper
def without_first(numbers: int) -> int:
    return numbers & numbers - 1


# A mask is all ones for yes and 0 for no. `value & mask` stands in for an `if` whose outcome the
# processor could not predict.


@helper
def mask_if_negative(number: int) -> int:
    """The sign of a number no larger than a draw. A shift by 63 would be compiled to a branch."""
    return number >> ACCEPT_BITS + 2


@helper
def mask_if_equal(left: int, right: int) -> int:
    """A mask for whether two numbers, which are not negative, are equal."""
    return mask_if_negative((left ^ right) - 1)


@helper
def one_if(mask: int) -> int:
    return -mask
