"""Runs a model file, built-in or the user's, and gives back what it declares."""

import sys
import traceback
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache, lru_cache
from pathlib import Path
from types import ModuleType
from typing import NamedTuple

from kmc_epr.base.errors import KmcEprError
from kmc_epr.base.text_files import read_text
from kmc_epr.models import potts
from kmc_epr.models.definition import Model, Move

BUILTIN_KINDS = ("adsorption", "ising", "exclusion", "kawasaki", potts.POTTS)
WORDS_FOR_EMPTY = ("empty", "vacant", "vacancy", "void", "hole", "free", "bare", "*", "0", "-")


def has_empty_state(states: Sequence[str]) -> bool:
    """Only labels depend on it. The first state counts as empty whatever it is called."""
    return bool(states) and states[0].lower() in WORDS_FOR_EMPTY


class Conserved(NamedTuple):
    """What no move changes the number of."""

    particles: bool
    every_state: bool


@dataclass(frozen=True, eq=False)
class ModelFile:
    path: Path
    source: str
    states: tuple[str, ...]
    defaults: Mapping[str, float | str | None]
    positive: tuple[str, ...]
    non_negative: tuple[str, ...]
    moves: tuple[Move, ...]
    is_potts: bool = False  # its states are too many to name, and it has a formula for its moves

    @property
    def has_pair_moves(self) -> bool:
        return any(len(move.before) == 2 for move in self.moves)

    @property
    def conserves_particles(self) -> bool:
        if self.is_potts:
            return False
        empty = self.states[0]
        return all(move.before.count(empty) == move.after.count(empty) for move in self.moves)

    @property
    def conserves_every_state(self) -> bool:
        return self.conserves_particles and all(
            sorted(move.before) == sorted(move.after) for move in self.moves
        )

    @property
    def conserved(self) -> Conserved:
        return Conserved(self.conserves_particles, self.conserves_every_state)


def load_model(kind: str, file: str | None = None) -> ModelFile:
    return _execute(Path(file), read_text(Path(file))) if file else _builtin(kind)


@cache
def _builtin(kind: str) -> ModelFile:
    if kind == potts.POTTS:
        path = Path(potts.__file__)
        return ModelFile(path, read_text(path), (), potts.DEFAULTS, (), ("temperature",), (), True)
    return load_model(kind, str(Path(__file__).parent / "builtin" / f"{kind}.py"))


def describe_failure(error: BaseException, path: Path) -> str:
    """The file, its line and the exception, without a traceback."""
    frames = traceback.extract_tb(error.__traceback__)
    lines = [frame.lineno for frame in frames if frame.filename == str(path)]
    if isinstance(error, SyntaxError):
        return f"{path}, line {error.lineno}: {error.msg}"
    where = f"{path}, line {lines[-1]}" if lines else str(path)
    kind = "" if isinstance(error, KmcEprError) else f"{type(error).__name__}: "
    return f"{where}: {kind}{error}"


@lru_cache(maxsize=32)
def _execute(path: Path, source: str) -> ModelFile:
    module = ModuleType("kmc_epr_model_file")
    module.__file__ = str(path)
    sys.modules[module.__name__] = module  # dataclasses look their module up
    try:
        exec(compile(source, str(path), "exec"), vars(module))
    except (Exception, SystemExit) as error:
        raise KmcEprError(describe_failure(error, path)) from error
    model = vars(module).get("model")
    if not isinstance(model, Model):
        raise KmcEprError(f"{path}: the file must set `model = kmc_epr.Model(states=[...])`")
    if not model._moves:
        raise KmcEprError(f"{path}: the model has no moves; declare one with @model.move")
    return ModelFile(
        path,
        source,
        model._states,
        model._defaults,
        model._positive,
        model._non_negative,
        tuple(model._moves),
    )
