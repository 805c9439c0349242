"""Which colour a move belongs to. All other code looks this table up."""

import numpy as np

from kmc_epr.base import limits
from kmc_epr.base.arrays import Array

HOP_OWNERS = ("origin", "bond")


def owner_table(hop_owner: str) -> Array:
    """The owner as [the end that starts the move, the anchor's colour, the partner's colour].

    A single-site move is its own partner, so it belongs to its site under either rule.
    """
    origin, anchor, partner = np.indices((2, limits.COLOURS, limits.COLOURS), np.uint8)
    if hop_owner == "bond":
        return np.minimum(anchor, partner)
    return np.where(origin == 0, anchor, partner)
