"""Copies the user's observables as they are now, with a digest that an edit of them changes."""

import pickle
import sys
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

import cloudpickle

from kmc_epr.base.errors import KmcEprError
from kmc_epr.base.text_files import read_text
from kmc_epr.models.loading import run_file
from kmc_epr.models.observable import is_marked
from kmc_epr.models.siblings import Siblings
from kmc_epr.study.point import digest


class FunctionCopies(NamedTuple):
    names: tuple[str, ...]
    content: str
    pickled: bytes


def _is_the_users(module: ModuleType) -> bool:
    package, file = module.__name__.partition(".")[0], vars(module).get("__file__") or ""
    is_installed = not {"site-packages", "dist-packages"}.isdisjoint(Path(file).parts)
    is_known = package == "kmc_epr" or package in sys.stdlib_module_names
    return file.endswith(".py") and not (is_installed or is_known)


def _pickled(value: Any) -> bytes:
    """The copy holds the code and variables that it uses, but for those of installed packages."""
    registered = cloudpickle.list_registry_pickle_by_value()
    modules = [
        module
        for name, module in sys.modules.copy().items()
        if type(module) is ModuleType and module.__name__ == name and name not in registered
        if _is_the_users(module)
    ]
    for module in modules:
        cloudpickle.register_pickle_by_value(module)
    try:
        return cloudpickle.dumps(value)
    except Exception as error:
        raise KmcEprError(
            f"observables: a function uses something that cannot be copied to the jobs ({error}); "
            "make that within the function"
        ) from error
    finally:
        for module in modules:
            cloudpickle.unregister_pickle_by_value(module)


def _data_of(module: ModuleType) -> dict[str, str]:
    """A digest of each of its variables, which it may have read from other files."""
    found = {}
    for name, value in vars(module).items():
        if not (name.startswith("__") or callable(value)):
            # A set's order differs from one process to the next.
            data = sorted(map(repr, value)) if isinstance(value, set | frozenset) else value
            with suppress(Exception):  # what cannot be pickled, such as a module, is no data
                found[name] = digest(pickle.dumps(data))
    return found


def _from_file(path: Path) -> tuple[list[Callable[..., Any]], list[Any]]:
    """Returns the marked functions, and all that decides what they do."""
    source, siblings = read_text(path, is_python=True), Siblings(path.resolve().parent)
    name = "kmc_epr_observables_file"
    try:
        with siblings.importable():
            module = run_file(path, source, name)
    finally:
        sys.modules.pop(name, None)  # or the copy would only refer to it
    if not (functions := list(filter(is_marked, vars(module).values()))):
        raise KmcEprError(f"{path}: none of its functions is marked @kmc_epr.observable")
    return functions, [source, siblings.sources(), *map(_data_of, [module, *siblings.modules()])]


def copy_functions(path: Path | None, inline: Sequence[Callable[..., Any]]) -> FunctionCopies:
    functions, content = _from_file(path) if path else ([], [])
    by_name: dict[str, Callable[..., Any]] = {}
    for function in (*functions, *inline):
        name = getattr(function, "__name__", "")
        if not name.isidentifier():
            raise KmcEprError("observables: each is named after its function, so write it with def")
        if by_name.setdefault(name, function) is not function:
            raise KmcEprError(f"observables: two functions are called `{name}`; rename one")
    if inline:
        content.append(digest(_pickled(list(inline))))
    return FunctionCopies(tuple(by_name), digest(content), _pickled(by_name))
