"""Finds the methods in this folder."""

import pkgutil
from collections.abc import Collection, Iterable
from importlib import import_module
from pathlib import Path

from kmc_epr.methods.observables.occupancy import Islands
from kmc_epr.methods.observables.own import OwnFunctions
from kmc_epr.methods.protocol import (
    Method,
    Observables,
    Role,
    Sampler,
    Solver,
    Surveyor,
    measurable,
)
from kmc_epr.simulator.system import Extras, System


def _discover() -> dict[str, Method]:
    names = (module.name for module in pkgutil.iter_modules([str(Path(__file__).parent)]))
    modules = (import_module(f"{__package__}.{name}") for name in names)
    found = [module.METHOD for module in modules if hasattr(module, "METHOD")]
    return {method.name: method for method in sorted(found, key=lambda m: (m.rank, m.name))}


METHODS = _discover()


def with_role(*roles: Role) -> list[str]:
    """The names of the methods that have one of these roles, the preferred one first."""
    return [name for name, method in METHODS.items() if method.role in roles]


# A study's default, which `analyze` runs too. Where it runs, the observables are listed under it.
DEFAULT_METHOD = with_role(Role.LEADING_TERM)[0]


def comparing(names: Iterable[str] = METHODS) -> tuple[str, ...]:
    """Those of these methods that need the unsplit process to be run too."""
    return tuple(method.name for method in samplers(names) if method.compares_with_serial)


def only_compare(names: Collection[str]) -> bool:
    """Whether there are methods, but none that measures more than the bias."""
    return 0 < len(names) == len(comparing(names))


def samplers(names: Iterable[str]) -> list[Sampler]:
    return [method for name in names if isinstance(method := METHODS[name], Sampler)]


def extra_observables(extras: Extras) -> list[Observables]:
    islands = [Islands()] if extras.islands else []
    return [*islands, *([OwnFunctions(extras)] if extras.functions else [])]


def watchers(names: Iterable[str], system: System) -> list[Sampler]:
    """All that watch the chains of a job with these methods."""
    return [
        measurable(system.rates).observables(),
        *extra_observables(system.extras),
        *samplers(names),
    ]


def solvers(names: Iterable[str]) -> list[Solver]:
    return [method for name in names if isinstance(method := METHODS[name], Solver)]


def surveyors(names: Iterable[str]) -> list[Surveyor]:
    return [method for name in names if isinstance(method := METHODS[name], Surveyor)]
