"""Runs a model file, built-in or the user's, and gives back what it declares."""

import ast
import sys
from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from itertools import chain
from pathlib import Path
from types import ModuleType

from kmc_epr.base.errors import KmcEprError
from kmc_epr.base.text_files import read_text
from kmc_epr.lattice.geometry import Lattice
from kmc_epr.models import potts
from kmc_epr.models.definition import Model
from kmc_epr.models.model_file import ModelFile, Parameters, describe_failure
from kmc_epr.models.siblings import Siblings
from kmc_epr.models.state_names import code_of_rates, names_in, refuse_typos
from kmc_epr.models.tabled import TabledRates
from kmc_epr.models.tabulate import tabulate

BUILTIN_KINDS = ("adsorption", "ising", "exclusion", "kawasaki", potts.POTTS)
WORDS_FOR_EMPTY = ("empty", "vacant", "vacancy", "void", "hole", "free", "bare", "*", "0", "-")


def has_empty_state(states: Sequence[str]) -> bool:
    """Whether the first state is called empty. It counts as that anyway; only labels differ."""
    return bool(states) and states[0].lower() in WORDS_FOR_EMPTY


class TabledModel(ModelFile):
    def rates(self, parameters: Parameters, lattice: Lattice, hop_owner: str) -> TabledRates:
        return tabulate(self, parameters, lattice.miniature, hop_owner)


def load_model(kind: str, file: str | None = None) -> ModelFile:
    """A file is run afresh each time, since it may read others."""
    return _users_file(Path(file)) if file else _builtin(kind)


def inline_model(model: Model) -> ModelFile:
    """Takes a model that the calling program defines. Only its tables tell its rates."""
    outline = [f"states: {', '.join(model._states)}", *map(str, model._moves)]
    declared = _declared(model, Path("the inline model"), "\n".join(outline))
    refuse_typos(declared, code_of_rates(declared))
    return declared


@cache
def _builtin(kind: str) -> ModelFile:
    if kind == potts.POTTS:
        return potts.potts_model()
    path = Path(__file__).parent / "builtin" / f"{kind}.py"
    return _execute(path, read_text(path))


def _users_file(path: Path) -> ModelFile:
    source, siblings = read_text(path, is_python=True), Siblings(path.resolve().parent)
    with siblings.importable():
        model = _execute(path, source)
    names = chain(*names_in(model).values())
    if garbled := [name for name in names if "\N{REPLACEMENT CHARACTER}" in name]:
        raise KmcEprError(
            f"{path}: the name {garbled[0]!r} is not in UTF-8; save the file as UTF-8, or begin "
            "it with a line that names its encoding, such as `# coding: latin-1`"
        )
    texts = {path: source} | {path.parent / name: text for name, text in siblings.sources().items()}
    refuse_typos(model, {str(file): [ast.parse(text)] for file, text in texts.items()})
    source += "".join(f"\n# ---- {name}\n{text}" for name, text in siblings.sources().items())
    return replace(model, source=source, surroundings=siblings.importable)


def run_file(path: Path, source: str, name: str) -> ModuleType:
    module = ModuleType(name)
    module.__file__ = str(path)
    sys.modules[module.__name__] = module  # dataclasses look their module up
    try:
        exec(compile(source, str(path), "exec"), vars(module))
    except (Exception, SystemExit) as error:
        raise KmcEprError(describe_failure(error, path)) from error
    return module


def _execute(path: Path, source: str) -> ModelFile:
    model = vars(run_file(path, source, "kmc_epr_model_file")).get("model")
    if not isinstance(model, Model):
        raise KmcEprError(f"{path}: the file must set `model = kmc_epr.Model(states=[...])`")
    return _declared(model, path, source)


def _declared(model: Model, path: Path, source: str) -> ModelFile:
    if not model._moves:
        raise KmcEprError(f"{path}: the model has no moves; declare one with @model.move")
    return TabledModel(
        path,
        source,
        model._states,
        model._defaults,
        model._positive,
        model._non_negative,
        tuple(model._moves),
        site_types=model._site_types,
    )
