"""Reads in a model's source the uses of a state that the state itself cannot see."""

import ast
import inspect
import linecache
import os
import sysconfig
from collections.abc import Collection, Iterator
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from types import FrameType

from kmc_epr.base.errors import meant_choice
from kmc_epr.models.model_file import ModelFile

LIBRARIES = (
    *map(sysconfig.get_path, ("stdlib", "purelib", "platlib")),
    f"{Path(__file__).parents[1]}{os.sep}",
    "<frozen ",
)


def is_a_library(file: str) -> bool:
    return file.startswith(LIBRARIES)


def _source(file: str) -> str:
    """A file's or a notebook cell's source; empty for a library."""
    linecache.checkcache(file)
    return "" if is_a_library(file) else "".join(linecache.getlines(file))


@lru_cache(maxsize=32)
def _nodes(source: str) -> list[ast.AST]:
    """The syntax nodes, each after those that contain it; none if this is no Python."""
    try:
        return list(ast.walk(ast.parse(source)))
    except (SyntaxError, ValueError):
        return []


def _sources(model: ModelFile) -> list[str]:
    """The model's source, and that of the user's other code which its rates can name."""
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
    """Each `x in table`, `table[x]` and `table.get(x)` with its table, the inner ones first."""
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


def _running_tables(frame: FrameType) -> Iterator[ast.expr]:
    lookups = _lookups(_source(frame.f_code.co_filename))
    at = inspect.getframeinfo(frame, context=0).positions if lookups else None
    if at is None or at.col_offset is None:
        return
    for node, table in lookups:
        ends_alike = (node.end_lineno, node.end_col_offset) == (at.end_lineno, at.end_col_offset)
        if ends_alike and (node.lineno, node.col_offset) <= (at.lineno, at.col_offset):
            yield table


def _keys(table: ast.expr, frame: FrameType) -> Collection[object]:
    """The keys of a set or dict, if no call is needed to get at them."""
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


def misspelt_key(frame: FrameType, states: tuple[str, ...]) -> str | None:
    """A name in the table that the frame is searching for a state, which stands in for one.

    A table may hold more than states, so a strange name counts only if it is a slip for a key that
    the table lacks, or if the table can never hold a state.
    """
    table = next(_running_tables(frame), None)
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
