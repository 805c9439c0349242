"""Finds every path of p moves from a sample to one target, and sums P_p, Q_p and R_p."""

from kmc_epr.base.arrays import Array
from kmc_epr.kernels.bits import state_at
from kmc_epr.kernels.jit import helper, subroutine
from kmc_epr.kernels.machine import i64, u64
from kmc_epr.kernels.moves import owner, owner_from
from kmc_epr.kernels.sites import forwards, neighbour
from kmc_epr.methods.expansion.walker import (
    ANCHOR_SHARE,
    CHANGES,
    COUNT,
    LARGEST_RADIUS,
    NEXT,
    OWNER,
    RATE,
    REVERSE_OWNERS,
    Walker,
    add_near,
    changes_of,
    gather,
    make_move,
    rate_of,
    slot_at,
    toggle,
)
from kmc_epr.rates.tables import ON_SITE


@helper
def _add_if_owed(walker: Walker, count: int, site: int) -> int:
    return add_near(walker, count, site) if walker.owed[u64(site)] else count


@helper
def _gather_useful(frame: Array, walker: Walker, differing: int, depth: int) -> int:
    """List the slots that can be next on a path to the goal; returns the number of sites owed."""
    owed = 0
    for number in range(differing):
        owed = _add_if_owed(walker, owed, walker.differing[u64(number)])
    for level in range(depth):
        for end in range(2):
            owed = _add_if_owed(walker, owed, walker.made[u64(level), end])
    # A move away from the owed sites helps only if the later moves have sites to spare for it.
    spare = walker.sites_per_move * (walker.order - depth - 1) - owed
    radius = LARGEST_RADIUS if spare >= 3 else min(max(spare, 0), 1)
    gather(frame, walker, owed, radius, depth)
    return owed


@subroutine
def _anchor_share_of_reverse(frame: Array, walker: Walker, depth: int) -> float:
    """Of the rate that undoes the two-site move just made, the share that starts at its anchor."""
    made, channels = walker.made[u64(depth)], walker.channels
    from_anchor = total = 0.0
    for channel in range(len(channels.axis)):
        axis = channels.axis[channel]
        for end in range(0 if axis == ON_SITE else 2):  # a side of 2 joins them both ways round
            first, second = made[end], made[1 - end]
            slot = (first, second, channel)
            if neighbour(frame, walker.geometry, first, forwards(axis)) != second:
                continue
            if changes_of(frame, walker, slot) == (made[CHANGES + end], made[CHANGES + 1 - end]):
                rate = rate_of(frame, walker, slot)
                total += rate
                if channels.origin[channel, state_at(frame, first), state_at(frame, second)] == end:
                    from_anchor += rate
    return from_anchor / total if total > 0.0 else 1.0


@helper
def _note_reverse(frame: Array, walker: Walker, depth: int) -> None:
    colours, made = walker.colours[u64(depth)], walker.made[u64(depth)]
    for end in range(2):
        colours[REVERSE_OWNERS + end] = owner_from(frame, walker.channels, end, made[0], made[1])
    walker.amounts[u64(depth), ANCHOR_SHARE] = 1.0
    if colours[REVERSE_OWNERS] != colours[REVERSE_OWNERS + 1]:
        walker.amounts[u64(depth), ANCHOR_SHARE] = _anchor_share_of_reverse(frame, walker, depth)


@helper
def _weigh_path(walker: Walker) -> tuple[float, float, float]:
    rate, word, orders = 1.0, 0, 1
    for depth in range(walker.order):
        rate *= walker.amounts[depth, RATE]
        word = word * walker.colour_count + walker.colours[depth, OWNER]
        orders *= depth + 1
    reverse_weight = 0.0
    for ends in range(1 << walker.order):  # a bit per move: the end that starts its reverse
        share, reverse = 1.0, 0
        for depth in range(walker.order - 1, -1, -1):
            end, from_anchor = ends >> depth & 1, walker.amounts[u64(depth), ANCHOR_SHARE]
            share *= 1.0 - from_anchor if end else from_anchor
            colour = walker.colours[u64(depth), u64(REVERSE_OWNERS + end)]
            reverse = reverse * walker.colour_count + colour
        reverse_weight += share * walker.word_weights[u64(reverse)]
    return rate / orders, rate * walker.word_weights[u64(word)], rate * reverse_weight


@helper
def _owed_after(
    walker: Walker, owed: int, slot: tuple[int, int, int], changes: tuple[int, int]
) -> int:
    """The sites that would differ from the goal after a move, if `owed` do before it."""
    for end in range(2):
        debt = i64(walker.owed[u64(slot[end])])
        owed += i64(debt != changes[end]) - i64(debt != 0)
    return owed


@subroutine
def sum_paths(frame: Array, walker: Walker, differing: int) -> tuple[float, float, float]:
    """(P_p, Q_p, R_p) of the goal that `walker.owed` describes; zeros if fewer moves reach it."""
    p = q = r = 0.0
    depth, owed, arrived = 0, 0, True
    while True:
        if arrived:
            owed, arrived = _gather_useful(frame, walker, differing, depth), False
        cursor = walker.cursor[u64(depth)]
        if cursor[NEXT] == cursor[COUNT]:
            if depth == 0:
                return p, q, r
            depth -= 1
            toggle(frame, walker, depth)
            owed = walker.owed_counts[u64(depth)]
            continue
        slot = slot_at(walker, depth, cursor[NEXT])
        cursor[NEXT] += 1
        changes = changes_of(frame, walker, slot)
        left = _owed_after(walker, owed, slot, changes)
        moves_left = walker.order - depth - 1
        if (changes[0] == 0) | (left > walker.sites_per_move * moves_left):
            continue
        rate = rate_of(frame, walker, slot)
        if rate == 0.0:
            continue
        if left == 0 and moves_left > 0:
            for level in range(depth):
                toggle(frame, walker, level)
            return 0.0, 0.0, 0.0
        walker.amounts[u64(depth), RATE] = rate
        walker.colours[u64(depth), OWNER] = owner(frame, walker.channels, slot[2], slot[0], slot[1])
        make_move(frame, walker, depth, slot, changes)
        _note_reverse(frame, walker, depth)
        if moves_left == 0:
            more_p, more_q, more_r = _weigh_path(walker)
            p, q, r = p + more_p, q + more_q, r + more_r
            toggle(frame, walker, depth)
        else:
            walker.owed_counts[u64(depth)] = owed
            depth, arrived = depth + 1, True
