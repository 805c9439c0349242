"""Reads what a study asks to have measured, and refuses what cannot be."""

import pickle
import re
import sys
from collections.abc import Callable
from contextlib import suppress
from math import floor
from pathlib import Path
from types import ModuleType
from typing import Any

import cloudpickle

from kmc_epr.base.errors import KmcEprError
from kmc_epr.base.text_files import read_text
from kmc_epr.methods.observables import (
    ALL,
    BIAS_PREFIX,
    EDGES,
    EXPONENT,
    PROFILES,
    RADIUS,
    SIZE,
    SIZES,
    every_observable,
    overlap_name,
)
from kmc_epr.methods.protocol import Quantity
from kmc_epr.methods.registry import METHODS, extra_observables, solvers
from kmc_epr.models.definition import is_marked
from kmc_epr.models.loading import run_file
from kmc_epr.models.model_file import ModelFile
from kmc_epr.models.siblings import Siblings
from kmc_epr.simulator.rates import Rates
from kmc_epr.simulator.system import Extras
from kmc_epr.study.loading import LoadedStudy
from kmc_epr.study.point import digest
from kmc_epr.study.schema import Study
from kmc_epr.study.timing import common_multiple, is_whole

# What a trace holds besides its quantities, and the names that mean something for any model.
OTHER_NAMES = (
    *(ALL, "chain", "time", "x", "y", "z", "basis", "final_state", "frames", "frame_time"),
    *("step_length", "steps_taken", SIZE, SIZES, "position", *PROFILES, *PROFILES.values()),
    *(RADIUS, EXPONENT),
)


def _check_lag(lag: float, study: Study, steps: list[float]) -> None:
    if study.sweep.nstop:
        raise KmcEprError(
            "observables.lags: under nstop the steps vary in length, so no lag is a whole number "
            "of them; give sweep.dt"
        )
    if misfits := [dt for dt in steps if dt and not is_whole(lag / dt)]:
        unit = common_multiple(steps)
        nearest = [f"{n * unit:.12g}" for n in (floor(lag / unit), floor(lag / unit) + 1) if n]
        raise KmcEprError(
            f"observables.lags: {lag:.12g} is no whole number of steps of dt = {misfits[0]:.12g}; "
            f"the nearest that {'are' if len(nearest) > 1 else 'is'}, for each dt: "
            + " and ".join(nearest)
        )
    run, is_solved = study.run, 0 < len(study.methods) == len(solvers(study.methods))
    # The burn-in that is found takes at most half of a run.
    settled = run.time / 2 if run.burn_in is None else run.time - run.burn_in
    longest = run.time if run.is_transient else settled / 2
    if lag > longest and (run.is_transient or not is_solved):
        raise KmcEprError(
            f"observables.lags: this run allows lags up to {longest:g}, and not {lag:g}; "
            "raise run.time"
        )


def _is_the_users(module: ModuleType) -> bool:
    package, file = module.__name__.partition(".")[0], vars(module).get("__file__") or ""
    is_installed = not {"site-packages", "dist-packages"}.isdisjoint(Path(file).parts)
    is_known = package == "kmc_epr" or package in sys.stdlib_module_names
    return file.endswith(".py") and not (is_installed or is_known)


def _pickled(value: Any) -> bytes:
    """Copies a value with the code and variables that it uses, but for installed packages."""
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
    """Digests each of a module's variables, which it may have read from other files."""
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


def _own_functions(loaded: LoadedStudy) -> tuple[dict[str, Callable[..., Any]], str]:
    """Returns the user's observables by name, and a digest that an edit of them changes."""
    file, inline = loaded.study.observables.file, loaded.inline.functions
    functions, content = _from_file(loaded.locate(file)) if file else ([], [])
    by_name: dict[str, Callable[..., Any]] = {}
    for function in (*functions, *inline):
        name = getattr(function, "__name__", "")
        if not name.isidentifier():
            raise KmcEprError("observables: each is named after its function, so write it with def")
        if by_name.setdefault(name, function) is not function:
            raise KmcEprError(f"observables: two functions are called `{name}`; rename one")
    if inline:
        content.append(digest(_pickled(inline)))
    return by_name, digest(content)


def read_extras(loaded: LoadedStudy, model: ModelFile, steps: list[float]) -> Extras:
    study, wanted = loaded.study, loaded.study.observables
    lags, keep_frames = tuple(sorted(wanted.lags or ())), study.run.keep_frames or 0.0
    for lag in lags:
        _check_lag(lag, study, steps)
    if wanted.islands and model.has_labels:
        raise KmcEprError(
            "observables.islands: this model has no empty sites; its grains are always counted"
        )
    if keep_frames > study.run.time:
        raise KmcEprError(f"run.keep_frames: {keep_frames:g} is longer than run.time; lower it")
    if not (wanted.file or loaded.inline.functions):
        return Extras(lags=lags, islands=wanted.islands, keep_frames=keep_frames)
    functions, content = _own_functions(loaded)
    return Extras(tuple(functions), content, lags, wanted.islands, keep_frames, _pickled(functions))


def asked_observables(extras: Extras) -> list[str]:
    """Names the observables that a study has only because it asks for them."""
    names = [q.name for group in extra_observables(extras) for q in group.quantities()]
    return [*names, *map(overlap_name, extras.lags)]


def observables_of(rates: Rates, extras: Extras, is_transient: bool) -> list[Quantity]:
    found, more = every_observable(rates), asked_observables(extras)
    if is_transient and any(quantity.name == RADIUS for quantity in found):
        more.append(EXPONENT)
    return found + [Quantity(name, name) for name in more]


def check_names(observables: list[Quantity], extras: Extras) -> None:
    """Refuses a function whose name a trace has already. Some file systems ignore its case."""
    quantities = [*observables, *(q for method in METHODS.values() for q in method.quantities())]
    names = [name.casefold() for q in quantities for name in {q.name, q.trace}]
    for name in extras.functions:
        is_taken = names.count(name.casefold()) > 1 or name.casefold() in OTHER_NAMES
        is_view = re.fullmatch(rf"(position|{'|'.join(PROFILES)})_\d+", name)
        if is_taken or is_view or name.startswith(BIAS_PREFIX) or name.endswith(EDGES):
            raise KmcEprError(
                f"observables: the results use the name `{name}`; rename the function"
            )
