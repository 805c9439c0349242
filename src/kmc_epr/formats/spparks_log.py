"""Reads the tables that SPPARKS prints, from its screen or its log."""

import io
import re
from contextlib import suppress
from dataclasses import replace
from math import floor, log10
from typing import NamedTuple

import numpy as np

from kmc_epr.base.arrays import Array
from kmc_epr.base.errors import KmcEprError
from kmc_epr.formats.run_table import LATE, STEPS_TAKEN, RunTable, one_of_each

CUT = "kmc_epr_cut"  # we have it printed where we have cut one `run` into two
LANDMARK = re.compile(
    r"^(?:(?P<header>[ \t]*Time[ \t].*\bCPU\b.*)|Loop time of \S+ on (?P<ranks>\d+) procs"
    rf"|(?P<error>ERROR.*)|(?P<cut>{CUT}))",
    re.M,
)
WARNING = re.compile(r"^(WARNING\b.*?)(?: \(\S+\.\w+:\d+\))?[ \t]*$", re.M)  # and its source's line
USUAL_COLUMNS = 5  # a shorter line of numbers is an application's own message
FEW_ROWS = 20  # NumPy takes longer to begin than Python takes for so many
DIGITS = 6  # of each number
FINEST = 2e-4  # as a share of the run: what the printed times must resolve


class Log(NamedTuple):
    table: RunTable
    ranks: int


def numbers_in(words: list[str]) -> list[float]:
    """The words as numbers, or nothing unless all of them are."""
    try:
        return list(map(float, words))
    except ValueError:
        return []


def _where(text: str, place: int, name: str) -> str:
    return f"{name}, line {text.count(chr(10), 0, place) + 1}"


def _rows(text: str, header: re.Match[str], end: int, name: str) -> Array:
    body, width = text[header.end() : end], len(header["header"].split())
    with suppress(ValueError):  # there may be messages among the rows
        if body.count("\n") > FEW_ROWS and body.strip():
            rows = np.loadtxt(io.BytesIO(body.encode()), ndmin=2)
            if rows.shape[1] == width:
                return rows
    found = []
    for line in re.finditer(r".+", body):
        if len(row := numbers_in(words := line[0].split())) == width:
            found.append(row)
        elif len(row) >= USUAL_COLUMNS or (len(words) == width and numbers_in(words[:2])):
            raise KmcEprError(
                f"{_where(text, header.end() + line.start(), name)}: the row is truncated or "
                f"garbled: it does not have {width} numbers, as its header says"
            )
    return np.array(found).reshape(-1, width)


def _carry_counts(rows: Array, before: Array) -> None:
    """Some applications count afresh in each `run`, but the script has no new run at a cut."""
    is_reset = rows[0] == 0
    rows[:, is_reset] += before[-1, is_reset]


def _with_lateness(header: list[str], rows: Array) -> tuple[list[str], Array]:
    """Without steps, only a run's first and last rows are the state at their time."""
    is_late = np.zeros(len(rows))
    is_late[1:-1] = 1
    return [*header, LATE], np.column_stack([rows, is_late])


def _check_digits(tables: list[tuple[list[str], Array]], name: str) -> None:
    first, last = np.array([(rows[0, 0], rows[-1, 0]) for _, rows in tables]).T
    latest, duration = abs(last).max(), (last - first).sum()
    if latest and 10.0 ** (floor(log10(latest)) + 1 - DIGITS) > FINEST * duration:
        raise KmcEprError(
            f"{name}: SPPARKS prints times to {DIGITS} digits, which at time {latest:g} cannot "
            f"tell apart the rows of a run of {duration:g}; let `reset_time` begin it nearer to 0"
        )


def read_log(text: str, name: str, may_be_unfinished: bool = False) -> Log:
    tables: list[tuple[list[str], Array]] = []
    header, ranks, is_cut = None, 0, False
    for mark in LANDMARK.finditer(text):
        if mark["error"]:
            where = _where(text, mark.start(), name)
            raise KmcEprError(f"{where}: the run failed: {mark['error'].strip()[:200]}")
        if mark["header"] and header:
            raise KmcEprError(
                f"{_where(text, mark.start(), name)}: a table begins before the last one has "
                "ended, as when several copies of a program print at once"
            )
        if mark["ranks"] and header:
            tables.append((header["header"].split(), _rows(text, header, mark.start(), name)))
            if is_cut:
                _carry_counts(tables[-1][1], tables[-2][1])
            header, ranks, is_cut = None, int(mark["ranks"]), False
        header, is_cut = mark if mark["header"] else header, is_cut or bool(mark["cut"])
    if header:
        tables.append((header["header"].split(), _rows(text, header, len(text), name)))
    if not tables or not all(len(rows) for _, rows in tables):
        raise KmcEprError(f"{name}: there is no table with rows under `Time … CPU`")
    if header and not may_be_unfinished:
        raise KmcEprError(
            f"{name}: its table is truncated after time {tables[-1][1][-1, 0]:g}, with no "
            "`Loop time` line, so the run did not finish"
        )
    if not may_be_unfinished:
        _check_digits(tables, name)
    names, last = tables[-1]
    if STEPS_TAKEN in names and not last[-1, names.index(STEPS_TAKEN)]:
        tables = [_with_lateness(*table) for table in tables]
    warnings = one_of_each(line[:200] for line in WARNING.findall(text))
    return Log(replace(RunTable.of(name, tables), warnings=warnings), ranks)
