"""The names of states and site types that rate functions get, which refuse to meet a typo.

What a name cannot see itself, an `is` or the other keys of a table, is read in the model's source.
"""

import ast
import inspect
import linecache
import os
import sys
import sysconfig
from collections.abc import Collection
from contextlib import suppress
from enum import Enum
from functools import lru_cache
from numbers import Number
from pathlib import Path
from types import FrameType
from typing import Any, NoReturn

from kmc_epr.base.errors import KmcEprError, meant_choice, suggestion
from kmc_epr.models.model_file import ModelFile

LIBRARIES = (
    *map(sysconfig.get_path, ("stdlib", "purelib", "platlib")),
    f"{Path(__file__).parents[1]}{os.sep}",
    "<frozen ",
)
NEVER_A_STATE = (str, bytes, Number, Enum, tuple, list, set, frozenset)
STATE, SITE_TYPE = "state", "site type"


class Watch:
    """Hands out the names, and keeps what stopped a rate function, which might catch it."""

    def __init__(self, model: ModelFile, checks_names: bool) -> None:
        self.states, self._checks_names = model.states, checks_names
        types = model.site_types.names if model.site_types else ()
        self.choices = {STATE: self.states, SITE_TYPE: types}
        self.stopped_by: BaseException | None = None
        self.seen_lookups: set[tuple[int, int]] = set()
        self.names, self.type_names = self._handed_out(STATE), self._handed_out(SITE_TYPE)

    def _handed_out(self, noun: str) -> dict[str, str]:
        """Names of a class of the user's own, such as a StrEnum, are handed out as they are."""
        return {
            name: StateName(name, self, noun) if self._checks_names and type(name) is str else name
            for name in self.choices[noun]
        }

    def stop(self, cause: BaseException) -> NoReturn:
        self.stopped_by = self.stopped_by or cause
        raise cause

    def refuse(self, name: object, noun: str = STATE) -> NoReturn:
        mend = suggestion(name, self.choices[noun])
        self.stop(KmcEprError(f"no {noun} is called {name!r}; {mend}"))


class StateName(str):
    """A string that refuses to be compared with a name that is no state, or else no site type."""

    _watch: Watch
    _noun: str

    def __new__(cls, name: str, watch: Watch, noun: str) -> "StateName":
        self = super().__new__(cls, name)
        self._watch, self._noun = watch, noun
        return self

    @property
    def type(self) -> NoReturn:
        raise AttributeError(
            f"{str(self)!r} is a {self._noun}, not a site; site.type_at(offset) gives a "
            "neighbour's type, and site.count(state, on=type) counts neighbours of one type"
        )

    def _check(self, other: object) -> None:
        if isinstance(other, StateName) or not isinstance(other, NEVER_A_STATE):
            return
        if other in self._watch.choices[self._noun]:
            return
        # A library that is given a name may compare it with words of its own.
        if not sys._getframe(2).f_code.co_filename.startswith(LIBRARIES):
            self._watch.refuse(other, self._noun)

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
            # A key may hold both, as ("CO", "cus") does.
            types = watch.choices[SITE_TYPE]
            if key := _misspelt_key(caller, watch.states + types):
                meant = meant_choice(key, watch.states + types) or str(self)
                watch.refuse(key, SITE_TYPE if meant in types else STATE)
        return str.__hash__(self)

    def __reduce__(self) -> tuple[Any, ...]:
        return str, (str(self),)


def _source(file: str) -> str:
    """Returns the source of a file or a notebook cell, but none of a library."""
    linecache.checkcache(file)
    return "" if file.startswith(LIBRARIES) else "".join(linecache.getlines(file))


@lru_cache(maxsize=32)
def _nodes(source: str) -> list[ast.AST]:
    """Lists the syntax nodes, each after those that contain it, or none if this is no Python."""
    try:
        return list(ast.walk(ast.parse(source)))
    except (SyntaxError, ValueError):
        return []


def _sources(model: ModelFile) -> list[str]:
    """Returns the model's source, and that of the user's other code which its rates can name."""
    files = set()
    for move in model.moves:
        for value in (move.rate, *getattr(move.rate, "__globals__", {}).values()):
            with suppress(TypeError, ValueError, OSError):  # data, which no file defines
                files.add(inspect.getfile(inspect.unwrap(value) if callable(value) else value))
    return [model.source, *map(_source, files)]


@lru_cache(maxsize=32)
def compares_identities(model: ModelFile) -> bool:
    """Whether the model has an `is`, other than with None, True or False."""
    return any(
        isinstance(operator, ast.Is | ast.IsNot)
        and not (isinstance(right, ast.Constant) and not isinstance(right.value, str))
        for source in _sources(model)
        for node in _nodes(source)
        if isinstance(node, ast.Compare)
        for operator, right in zip(node.ops, node.comparators, strict=True)
    )


@lru_cache(maxsize=32)
def _lookups(source: str) -> list[tuple[ast.expr, ast.expr]]:
    """Lists each `x in table`, `table[x]` and `table.get(x)` with its table, inner ones first."""
    found: list[tuple[ast.expr, ast.expr]] = []
    for node in reversed(_nodes(source)):
        match node:
            case (
                ast.Compare(ops=[ast.In() | ast.NotIn()], comparators=[table])
                | ast.Subscript(value=table, ctx=ast.Load())
                | ast.Call(func=ast.Attribute(value=table, attr="get"))
            ):
                found.append((node, table))
    return found


def _running_table(frame: FrameType) -> ast.expr | None:
    """Finds the table in which the frame is looking a key up just now."""
    lookups = _lookups(_source(frame.f_code.co_filename))
    at = inspect.getframeinfo(frame, context=0).positions if lookups else None
    if at is None or at.col_offset is None:
        return None
    for node, table in lookups:
        ends_alike = (node.end_lineno, node.end_col_offset) == (at.end_lineno, at.end_col_offset)
        if ends_alike and (node.lineno, node.col_offset) <= (at.lineno, at.col_offset):
            return table
    return None


def _keys(table: ast.expr, frame: FrameType) -> Collection[object]:
    """Returns the keys of a set or dict, if no call is needed to get at them."""
    if isinstance(table, ast.Dict) and all(table.keys):
        table = ast.copy_location(ast.Set([key for key in table.keys if key]), table)
    if any(isinstance(node, ast.Call | ast.NamedExpr) for node in ast.walk(table)):
        return ()
    try:
        code = compile(ast.Expression(table), "<table>", "eval")
        keys = eval(code, frame.f_globals, frame.f_locals)
    except Exception:  # such as a name that only the function's own scope resolves
        return ()
    return keys if isinstance(keys, dict | set | frozenset) else ()


def _as_plain(part: object) -> object:
    return str.__str__(part) if isinstance(part, str) else part


def _misspelt_key(frame: FrameType, states: tuple[str, ...]) -> str | None:
    """Finds a misspelt state among the keys of the table that the frame is searching.

    A table may hold more than states, so a strange name counts only if it is a slip for a key that
    the table lacks, or if the table can never hold a state.
    """
    table = _running_table(frame)
    keys = {
        tuple(map(_as_plain, key if isinstance(key, tuple) else (key,)))
        for key in (_keys(table, frame) if table else ())
    }
    names = {name for key in keys for name in key if isinstance(name, str)}
    strangers = sorted(names.difference(states))
    for name in strangers:
        if meant := meant_choice(name, states):
            mended = {tuple(meant if part == name else part for part in key) for key in keys}
            if not mended <= keys:
                return name
    # A table with a name may yet be filled with states, as a memo is.
    is_written_out = isinstance(table, ast.Set | ast.Dict)
    return strangers[0] if strangers and is_written_out and names.isdisjoint(states) else None
