"""The splitting schemes: in what order, and for how long, the colours run within one step."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from itertools import combinations_with_replacement, permutations, product
from math import factorial, prod

import numpy as np

from kmc_epr.base.arrays import Array

Window = tuple[int, float]  # a colour, and its share of Δt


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

    def is_symmetric(self, colours: int) -> bool:
        """Whether a step read backwards has the same law."""
        return self.shuffled or self.windows(colours) == self.windows(colours)[::-1]

    def synchronisations_per_step(self, colours: int) -> int:
        """Windows per step; the last merges with the next step's first if their colours agree."""
        windows = self.windows(colours)
        return len(windows) - (windows[0][0] == windows[-1][0])


SCHEMES = {
    scheme.name: scheme
    for scheme in (
        Scheme("lie", 2, _in_turn, 0.1),
        Scheme("strang", 3, _there_and_back, 0.01),
        Scheme("random_lie", 3, _in_turn, 0.001, shuffled=True),
    )
}


def _word_weight(windows: list[Window], word: tuple[int, ...]) -> float:
    """The coefficient of the word in the product of the windows' exponentials."""
    return sum(
        prod(windows[i][1] ** picks.count(i) / factorial(picks.count(i)) for i in set(picks))
        for picks in combinations_with_replacement(range(len(windows)), len(word))
        if all(windows[i][0] == colour for i, colour in zip(picks, word, strict=True))
    )


@cache
def word_weights(scheme: Scheme, colours: int) -> Array:
    """The weight of every word of p colours, as an array with p axes."""
    weights = np.empty((colours,) * scheme.order)
    for word in product(range(colours), repeat=scheme.order):
        own = [window for window in scheme.windows(colours) if window[0] in word]
        orders = list(permutations(own)) if scheme.shuffled else [tuple(own)]
        weights[word] = np.mean([_word_weight(list(order), word) for order in orders])
    return weights
