"""Reads the tables that SPPARKS prints, from its screen or its log."""

import re
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from kmc_epr.base.errors import KmcEprError
from kmc_epr.formats.run_table import RunTable

END_OF_TABLE = re.compile(r"Loop time of \S+ on (\d+) procs")
USUAL_COLUMNS = 5  # a shorter line of numbers is an application's own message


class Log(NamedTuple):
    table: RunTable
    ranks: int


def is_header(words: list[str]) -> bool:
    return words[:1] == ["Time"] and "CPU" in words


def numbers_in(words: list[str]) -> list[float]:
    """The words as numbers, or nothing unless all of them are."""
    try:
        return list(map(float, words))
    except ValueError:
        return []


def read_log(lines: Iterable[str], name: str, may_be_unfinished: bool = False) -> Log:
    tables: list[tuple[list[str], list[list[float]]]] = []
    is_open, ranks = False, 0
    for number, line in enumerate(lines, 1):
        if is_header(words := line.split()):
            if is_open:
                raise KmcEprError(
                    f"{name}, line {number}: a table begins before the last one has ended, as "
                    "when several copies of a program print at once"
                )
            tables.append((words, []))
            is_open = True
        elif line.startswith("ERROR"):
            raise KmcEprError(f"{name}, line {number}: the run failed: {line.strip()[:200]}")
        elif is_open and (end := END_OF_TABLE.match(line)):
            is_open, ranks = False, int(end[1])
        elif is_open and (row := numbers_in(words)):
            header, rows = tables[-1]
            if len(row) == len(header):
                rows.append(row)
            elif len(row) >= USUAL_COLUMNS:
                raise KmcEprError(
                    f"{name}, line {number}: the row is truncated or garbled: it has {len(row)} "
                    f"numbers, under {len(header)} headings"
                )
    if not tables or not all(rows for _, rows in tables):
        raise KmcEprError(f"{name}: there is no table with rows under `Time … CPU`")
    if is_open and not may_be_unfinished:
        raise KmcEprError(
            f"{name}: its table is truncated after time {tables[-1][1][-1][0]:g}, with no "
            "`Loop time` line, so the run did not finish"
        )
    return Log(RunTable.of(name, [(header, np.array(rows)) for header, rows in tables]), ranks)
