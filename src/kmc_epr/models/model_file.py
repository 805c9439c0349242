"""A model as a study names it, before its parameters have values. Each kind has a subclass."""

import re
import traceback
from abc import ABC, abstractmethod
from collections import Counter, defaultdict
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar

from kmc_epr.base.errors import KmcEprError
from kmc_epr.lattice.geometry import Lattice
from kmc_epr.lattice.site_types import SiteTypes
from kmc_epr.models.definition import DeclaredMove
from kmc_epr.simulator.rates import Conserved, MoveGroups, Rates

Parameters = tuple[tuple[str, Any], ...]


@dataclass(frozen=True, eq=False)
class ModelFile(ABC):
    path: Path
    source: str  # with that of the modules beside it that it imports
    states: tuple[str, ...]
    defaults: Mapping[str, float | str | None]
    positive: tuple[str, ...] = ()
    non_negative: tuple[str, ...] = ()
    moves: tuple[DeclaredMove, ...] = ()
    surroundings: Callable[[], AbstractContextManager[None]] = nullcontext  # of its rate functions
    site_types: SiteTypes | None = None
    has_labels: ClassVar[bool] = False  # as in Rates

    @property
    def has_pair_moves(self) -> bool:
        return any(len(move.before) == 2 for move in self.moves)

    @property
    def conserved(self) -> Conserved:
        empty, moves = self.states[0], self.moves
        return Conserved(
            particles=all(move.before.count(empty) == move.after.count(empty) for move in moves),
            every_state=all(sorted(move.before) == sorted(move.after) for move in moves),
        )

    @property
    def move_groups(self) -> MoveGroups:
        """Names each rate function, and each move where a function serves several."""
        by_function = defaultdict(list)
        for number, move in enumerate(self.moves):
            by_function[_word("rate", move.name)].append(number)
        groups = [(name, tuple(numbers)) for name, numbers in by_function.items()]
        groups += [
            (_word(name, *self.moves[number].before, "to", *self.moves[number].after), (number,))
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

    @property
    def unnamed_moves(self) -> dict[str, str]:
        """Words for the rates of moves that were written as a lambda, and so have no name."""
        words = {}
        for name, numbers in self.move_groups:
            if (move := self.moves[numbers[0]]).name == "<lambda>":
                change = " → ".join(" + ".join(states) for states in (move.before, move.after))
                words[name] = f"the rate of {change if len(numbers) == 1 else 'all unnamed moves'}"
        return words

    def checked(self, name: str, value: Any) -> Any:
        """Returns a parameter's value as the model takes it, or refuses one out of range."""
        if name in self.positive and value <= 0:
            raise KmcEprError(f"model.{name}: {value:g} is not allowed; it must be above 0")
        if name in self.non_negative and value < 0:
            raise KmcEprError(f"model.{name}: {value:g} is negative; it must be 0 or more")
        return value

    def state_count(self, parameters: Parameters) -> int:
        return len(self.states)

    @abstractmethod
    def rates(self, parameters: Parameters, lattice: Lattice, hop_owner: str) -> Rates: ...


def _word(*parts: str) -> str:
    """Joins the parts into a word that can also name a folder of a store."""
    return re.sub(r"[\W_]+", "_", "_".join(parts)).strip("_")[:100]


def describe_failure(error: BaseException, path: Path) -> str:
    """Names the file, its line and the exception, without a traceback."""
    frames = traceback.extract_tb(error.__traceback__)
    lines = [frame.lineno for frame in frames if frame.filename == str(path)]
    if isinstance(error, SyntaxError):
        return f"{error.filename or path}, line {error.lineno}: {error.msg}"
    where = f"{path}, line {lines[-1]}" if lines else str(path)
    kind = "" if isinstance(error, KmcEprError) else f"{type(error).__name__}: "
    return f"{where}: {kind}{error}"
