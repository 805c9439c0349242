"""The names under which the rates of a model's moves are reported."""

import re
from collections import Counter, defaultdict

from kmc_epr.models.model_file import ModelFile
from kmc_epr.rates.protocol import MoveGroups


def _word(*parts: str) -> str:
    """The parts joined into a word that can also name a folder of a store."""
    return re.sub(r"[\W_]+", "_", "_".join(parts)).strip("_")[:100]


def move_groups(model: ModelFile) -> MoveGroups:
    """A name for each rate function, and one for each move where a function serves several."""
    by_function = defaultdict(list)
    for number, move in enumerate(model.moves):
        by_function[_word("rate", move.name)].append(number)
    groups = [(name, tuple(numbers)) for name, numbers in by_function.items()]
    groups += [
        (_word(name, *model.moves[number].before, "to", *model.moves[number].after), (number,))
        for name, numbers in by_function.items()
        for number in numbers
        if len(numbers) > 1
    ]
    taken: Counter[str] = Counter()  # some file systems ignore case
    unique = []
    for name, numbers in groups:
        taken[name.casefold()] += 1
        repeat = taken[name.casefold()]
        unique.append((name if repeat == 1 else f"{name}__{repeat}", numbers))
    return tuple(unique)
