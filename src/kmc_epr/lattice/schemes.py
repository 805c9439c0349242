"""The splitting schemes: in what order, and for how long, the colours run within one step."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from itertools import combinations_with_replacement, groupby, permutations, product
from math import factorial, inf, isclose, prod

import numpy as np

from kmc_epr.base.arrays import Array

Window = tuple[int, float]  # a colour, and its share of Δt

TIED_CUT_BONDS = 300
ROUNDING = 1e-12


def _in_turn(colours: int) -> list[Window]:
    return [(colour, 1.0) for colour in range(colours)]


def _there_and_back(colours: int) -> list[Window]:
    halves = [(colour, 0.5) for colour in range(colours - 1)]
    return [*halves, (colours - 1, 1.0), *reversed(halves)]


def _for_all(colours: int) -> list[Window]:
    return [(colour, float(colours)) for colour in range(colours)]


@dataclass(frozen=True)
class Scheme:
    name: str
    order: int  # p: one step is wrong by O(Δt^p)
    windows: Callable[[int], list[Window]]
    # Δt × the largest rate up to which the leading term is within about 10% (docs/advice.md)
    small_step: float
    shuffled: bool = False  # the windows run in a fresh random order at each step
    runs_one: bool = False  # a step ends after the first window of that order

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

    def windows_per_step(self, colours: int) -> int:
        return 1 if self.runs_one else len(self.windows(colours))

    def synchronisations_per_step(self, colours: int) -> int:
        """Counts the windows. The last merges with the next step's first, if of its colour."""
        windows = self.windows(colours)
        merges = windows[0][0] == windows[-1][0] and not self.shuffled
        return len(windows) - 1 if merges else self.windows_per_step(colours)


SCHEMES = {
    scheme.name: scheme
    for scheme in (
        Scheme("lie", 2, _in_turn, 0.1),
        Scheme("strang", 3, _there_and_back, 0.01),
        Scheme("random_lie", 3, _in_turn, 0.001, shuffled=True),
        Scheme("random_sublattice", 2, _for_all, 0.0, shuffled=True, runs_one=True),
    )
}

# The unsplit process. It runs on an uncut lattice, whose one colour has the whole step.
SERIAL = Scheme("serial", 2, _in_turn, inf)


def scheme_named(name: str, own_windows: tuple[Window, ...] = ()) -> Scheme:
    """One of ours, or else the study's own, which has these windows."""
    if own_windows:
        return _own_scheme(name, own_windows)
    return SERIAL if name == SERIAL.name else SCHEMES[name]


@cache
def _own_scheme(name: str, listed: tuple[Window, ...]) -> Scheme:
    """Derives the order. With shares above 0 it cannot be above 3."""
    runs = groupby(listed, key=lambda window: window[0])
    windows = [(colour, sum(share for _, share in run)) for colour, run in runs]
    scheme = replace(SCHEMES["lie"], name=name, windows=lambda _: list(windows))
    leads = _leads(scheme, 1 + max(colour for colour, _ in windows))
    if not len(leads):
        return replace(scheme, order=3, small_step=SCHEMES["strang"].small_step)
    # The leading term shrinks as the square of the lead, and the next term does not.
    return replace(scheme, small_step=scheme.small_step * float(leads.min()) ** 2)


def _leads(scheme: Scheme, colours: int) -> Array:
    """How much more often one colour of a pair moves first, where one does: 1 under `lie`."""
    leads = np.abs(2 * word_weights(replace(scheme, order=2), colours) - 1)
    return leads[leads > 4 * ROUNDING]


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
        if not isclose(total, colours if scheme.runs_one else 1, rel_tol=ROUNDING):
            return f"the windows of colour {colour} add up to {total:.13g} Δt, not to Δt"
    order = 2 if scheme.runs_one or len(_leads(scheme, colours)) else 3
    return None if scheme.order == order else f"its windows have order {order}, not {scheme.order}"
