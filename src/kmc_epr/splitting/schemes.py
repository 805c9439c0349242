"""The splitting schemes: in what order, and for how long, the colours run within one step."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from itertools import combinations_with_replacement, permutations, product
from math import factorial, inf, isclose, prod

import numpy as np

from kmc_epr.base.arrays import Array

Window = tuple[int, float]  # a colour, and its share of Δt

TIED_CUT_BONDS = 300


def _in_turn(colours: int) -> list[Window]:
    return [(colour, 1.0) for colour in range(colours)]


def _there_and_back(colours: int) -> list[Window]:
    halves = [(colour, 0.5) for colour in range(colours - 1)]
    return [*halves, (colours - 1, 1.0), *reversed(halves)]


@dataclass(frozen=True)
class Scheme:
    name: str
    order: int  # p: one step is wrong by O(Δt^p)
    windows: Callable[[int], list[Window]]
    # Δt × the largest rate up to which the leading term is within about 10% (docs/advice.md)
    small_step: float
    shuffled: bool = False  # the windows run in a fresh random order at each step

    def leading_range(self, cut_bonds: int) -> float:
        """Returns `small_step`, or less where one random order ties many cuts (docs/method.md)."""
        return (
            self.small_step * min(TIED_CUT_BONDS / cut_bonds, 1)
            if self.shuffled
            else self.small_step
        )

    def is_symmetric(self, colours: int) -> bool:
        """Whether a step read backwards has the same law."""
        return self.shuffled or self.windows(colours) == self.windows(colours)[::-1]

    def runs_each_colour_once_in_turn(self, colours: int) -> bool:
        return not self.shuffled and self.windows(colours) == _in_turn(colours)

    def synchronisations_per_step(self, colours: int) -> int:
        """Counts the windows. The last merges with the next step's first, if of its colour."""
        windows = self.windows(colours)
        merges = windows[0][0] == windows[-1][0] and not self.shuffled
        return len(windows) - 1 if merges else len(windows)


SCHEMES = {
    scheme.name: scheme
    for scheme in (
        Scheme("lie", 2, _in_turn, 0.1),
        Scheme("strang", 3, _there_and_back, 0.01),
        Scheme("random_lie", 3, _in_turn, 0.001, shuffled=True),
    )
}

# The unsplit process. It runs on an uncut lattice, whose one colour has the whole step.
SERIAL = Scheme("serial", 2, _in_turn, inf)


def scheme_named(name: str) -> Scheme:
    return SERIAL if name == SERIAL.name else SCHEMES[name]


def _word_weight(windows: list[Window], word: tuple[int, ...]) -> float:
    """Returns the coefficient of the word in the product of the windows' exponentials."""
    return sum(
        prod(windows[i][1] ** picks.count(i) / factorial(picks.count(i)) for i in set(picks))
        for picks in combinations_with_replacement(range(len(windows)), len(word))
        if all(windows[i][0] == colour for i, colour in zip(picks, word, strict=True))
    )


@cache
def word_weights(scheme: Scheme, colours: int) -> Array:
    """Returns the weight of every word of p colours, as an array with p axes."""
    weights = np.empty((colours,) * scheme.order)
    for word in product(range(colours), repeat=scheme.order):
        running = [window for window in scheme.windows(colours) if window[0] in word]
        orders = list(permutations(running)) if scheme.shuffled else [tuple(running)]
        weights[word] = np.mean([_word_weight(list(order), word) for order in orders])
    return weights


@cache
def find_fault(scheme: Scheme, colours: int) -> str | None:
    """Tells why a scheme cannot run with so many colours, if it cannot."""
    windows = scheme.windows(colours)
    if any(colour not in range(colours) or not share > 0 for colour, share in windows):
        return f"each window needs a colour below {colours} and a share of Δt above 0"
    for colour in range(colours):
        total = sum(share for runner, share in windows if runner == colour)
        if not isclose(total, 1, rel_tol=1e-12):
            return f"the windows of colour {colour} add up to {total:g} Δt, not to Δt"
    # Past the second order, each of two colours must come first half of the time.
    pairs = word_weights(replace(scheme, order=2), colours)
    order = 3 if np.allclose(pairs, 1 / 2, rtol=1e-12, atol=0) else 2
    return None if scheme.order == order else f"its windows have order {order}, not {scheme.order}"
