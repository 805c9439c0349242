"""A model as a study names it, before its parameters have values. Each kind has a subclass."""

import traceback
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar

from kmc_epr.base.errors import KmcEprError
from kmc_epr.geometry.lattice import Lattice
from kmc_epr.models.definition import Move
from kmc_epr.rates.protocol import Conserved, Rates

Parameters = tuple[tuple[str, Any], ...]


@dataclass(frozen=True, eq=False)
class ModelFile(ABC):
    path: Path
    source: str  # with that of the modules beside it that it imports
    states: tuple[str, ...]
    defaults: Mapping[str, float | str | None]
    positive: tuple[str, ...] = ()
    non_negative: tuple[str, ...] = ()
    moves: tuple[Move, ...] = ()
    surroundings: Callable[[], AbstractContextManager[None]] = nullcontext  # of its rate functions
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

    def checked(self, name: str, value: Any) -> Any:
        """A parameter's value as the model takes it. It refuses one that is out of range."""
        if name in self.positive and value <= 0:
            raise KmcEprError(f"model.{name}: {value:g} is not allowed; it must be above 0")
        if name in self.non_negative and value < 0:
            raise KmcEprError(f"model.{name}: {value:g} is negative; it must be 0 or more")
        return value

    def state_count(self, parameters: Parameters) -> int:
        return len(self.states)

    @abstractmethod
    def rates(self, parameters: Parameters, lattice: Lattice, hop_owner: str) -> Rates: ...


def describe_failure(error: BaseException, path: Path) -> str:
    """The file, its line and the exception, without a traceback."""
    frames = traceback.extract_tb(error.__traceback__)
    lines = [frame.lineno for frame in frames if frame.filename == str(path)]
    if isinstance(error, SyntaxError):
        return f"{error.filename or path}, line {error.lineno}: {error.msg}"
    where = f"{path}, line {lines[-1]}" if lines else str(path)
    kind = "" if isinstance(error, KmcEprError) else f"{type(error).__name__}: "
    return f"{where}: {kind}{error}"
