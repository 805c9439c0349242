"""The state names that rate functions are handed, which refuse to be compared with a typo."""

import sys
from enum import Enum
from numbers import Number
from typing import Any, NoReturn

from kmc_epr.base.errors import KmcEprError, suggestion
from kmc_epr.models.lookups import is_a_library, misspelt_key

NEVER_A_STATE = (str, bytes, Number, Enum, tuple, list, set, frozenset)


class Watch:
    """Hands out the states, and keeps what stopped a rate function, which might catch it."""

    def __init__(self, states: tuple[str, ...], checks_names: bool) -> None:
        self.states = states
        self.stopped_by: BaseException | None = None
        self.seen_lookups: set[tuple[int, int]] = set()
        # States of a class of the user's own, such as a StrEnum, are handed out as they are.
        self.names = {
            state: StateName(state, self) if checks_names and type(state) is str else state
            for state in states
        }

    def stop(self, cause: BaseException) -> NoReturn:
        self.stopped_by = self.stopped_by or cause
        raise cause

    def refuse(self, name: object) -> NoReturn:
        self.stop(KmcEprError(f"no state is called {name!r}; {suggestion(name, self.states)}"))


class StateName(str):
    """A string that refuses to be compared with a name that is no state."""

    _watch: Watch

    def __new__(cls, name: str, watch: Watch) -> "StateName":
        self = super().__new__(cls, name)
        self._watch = watch
        return self

    def _check(self, other: object) -> None:
        if isinstance(other, StateName) or not isinstance(other, NEVER_A_STATE):
            return
        if other in self._watch.states:
            return
        # A library that is given a name may compare it with words of its own.
        if not is_a_library(sys._getframe(2).f_code.co_filename):
            self._watch.refuse(other)

    def __eq__(self, other: object) -> bool:
        self._check(other)
        return str.__eq__(self, other)

    def __ne__(self, other: object) -> bool:
        self._check(other)
        return str.__ne__(self, other)

    def __hash__(self) -> int:
        """A set or dict compares no key of another hash, so each is searched, once, for a typo."""
        caller, watch = sys._getframe(1), self._watch
        if (place := (id(caller.f_code), caller.f_lasti)) not in watch.seen_lookups:
            watch.seen_lookups.add(place)
            if key := misspelt_key(caller, watch.states):
                watch.refuse(key)
        return str.__hash__(self)

    def __reduce__(self) -> tuple[Any, ...]:
        return str, (str(self),)
