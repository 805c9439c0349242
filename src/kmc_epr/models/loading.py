"""Runs a model file, built-in or the user's, and gives back what it declares."""

import sys
import traceback
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import NamedTuple

from kmc_epr.base.errors import KmcEprError
from kmc_epr.base.text_files import read_text
from kmc_epr.models import potts
from kmc_epr.models.definition import Model, Move
from kmc_epr.models.siblings import Siblings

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
    source: str  # with that of the modules beside it that it imports
    states: tuple[str, ...]
    defaults: Mapping[str, float | str | None]
    positive: tuple[str, ...]
    non_negative: tuple[str, ...]
    moves: tuple[Move, ...]
    is_potts: bool = False  # its states are too many to name, and it has a formula for its moves
    surroundings: Callable[[], AbstractContextManager[None]] = nullcontext  # of its rate functions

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
    """A file is run afresh each time, since it may read others."""
    return _users_file(Path(file)) if file else _builtin(kind)


def inline_model(model: Model) -> ModelFile:
    """One that the calling program defines. Its rates are known by their tables alone."""
    outline = [f"states: {', '.join(model._states)}", *map(str, model._moves)]
    return _declared(model, Path("the inline model"), "\n".join(outline))


@cache
def _builtin(kind: str) -> ModelFile:
    if kind == potts.POTTS:
        path = Path(potts.__file__)
        return ModelFile(path, read_text(path), (), potts.DEFAULTS, (), ("temperature",), (), True)
    path = Path(__file__).parent / "builtin" / f"{kind}.py"
    source = read_text(path)
    return _declared(_execute(path, source), path, source)


def _users_file(path: Path) -> ModelFile:
    source, siblings = read_text(path, is_python=True), Siblings(path.resolve().parent)
    with siblings.importable():
        model = _execute(path, source)
    if garbled := [state for state in model._states if "\N{REPLACEMENT CHARACTER}" in state]:
        raise KmcEprError(
            f"{path}: the state {garbled[0]!r} is not in UTF-8; save the file as UTF-8, or begin "
            "it with a line that names its encoding, such as `# coding: latin-1`"
        )
    source += "".join(f"\n# ---- {name}\n{text}" for name, text in siblings.sources().items())
    return replace(_declared(model, path, source), surroundings=siblings.importable)


def describe_failure(error: BaseException, path: Path) -> str:
    """The file, its line and the exception, without a traceback."""
    frames = traceback.extract_tb(error.__traceback__)
    lines = [frame.lineno for frame in frames if frame.filename == str(path)]
    if isinstance(error, SyntaxError):
        return f"{error.filename or path}, line {error.lineno}: {error.msg}"
    where = f"{path}, line {lines[-1]}" if lines else str(path)
    kind = "" if isinstance(error, KmcEprError) else f"{type(error).__name__}: "
    return f"{where}: {kind}{error}"


def _execute(path: Path, source: str) -> Model:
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
    return model


def _declared(model: Model, path: Path, source: str) -> ModelFile:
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
