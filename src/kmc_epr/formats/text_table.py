"""Reads a header and a row for each time, as a program prints them or a person saves them."""

import re
from dataclasses import dataclass, field
from math import isfinite

import numpy as np

from kmc_epr.base.arrays import Array
from kmc_epr.base.errors import KmcEprError
from kmc_epr.formats import cells
from kmc_epr.formats.cells import is_like_a_number
from kmc_epr.formats.run_table import RunTable

TIME = re.compile(r"time( ?[(\[/].*)?", re.I)  # perhaps with a unit
UNNAMED = re.compile(r"|Unnamed: \d+")  # pandas's index
UNPRINTED = re.compile(r"\x1b\[[\d;]*m|[\0\ufeff]")  # a terminal's colours, padding, and a BOM
NO_CONTENT = re.compile(r'[\s,;|"]*|[-=_+:|#\s]{3,}')  # an empty row, or a rule
LINES_UNDER_A_HEADER = 8  # the most units and comments before the first row

Line = tuple[int, str]  # with its number


class NoTableError(KmcEprError):
    """The text has nothing like a row of numbers, as against a table that is damaged."""


def _time_column(names: list[str]) -> int | None:
    return next((index for index, name in enumerate(names) if TIME.fullmatch(name)), None)


def _is_comment(line: str) -> bool:
    return line.lstrip().startswith("#") and not cells.SPREADSHEET_ERROR.match(line)


def _are_units(row: list[str]) -> bool:
    return all(re.fullmatch(r"-?|[(\[]\D.*[)\]]", cell) for cell in row)


def _trimmed(row: list[str], width: int = 0) -> list[str]:
    """Without the empty cells at its end, beyond so many."""
    while len(row) > width and not row[-1]:
        row.pop()
    return row


@dataclass
class _Table:
    name: str  # of its file
    names: list[str]
    separator: str
    text_columns: set[int]  # by its first row
    rows: dict[int, list[str]] = field(default_factory=dict)  # by their lines
    doubtful: KmcEprError | None = None  # about a line that is a bad row if more rows follow

    def error(self, number: int, problem: str) -> KmcEprError:
        return KmcEprError(f"{self.name}, line {number}: {problem}")

    def take(self, number: int, line: str) -> bool:
        """Adds the line if it is a row, and says whether it was."""
        width = len(self.names)
        row = _trimmed(cells.split(line.partition(" # ")[0], self.separator), width)
        filled = [cell for index, cell in enumerate(row) if cell and index not in self.text_columns]
        words = [cell for cell in filled if not is_like_a_number(cell)]
        if _is_comment(line) or len(words) == len(filled) or _are_units(row):
            return False
        if words and not (len(words) == 1 and len(filled) > 2 and filled[0] not in words):
            if len(words) == 1 and len(row) == width:
                self.doubtful = self.error(number, f"expected a number, found {words[0][:40]!r}")
            return False
        if len(row) != width:
            if words:
                return False
            fault = "truncated" if len(row) < width else "too long"
            raise self.error(number, f"the row is {fault}: {len(row)} cells under {width} headings")
        if self.doubtful:
            raise self.doubtful
        self.rows[number] = row
        return True

    def _column(self, index: int, has_decimal_comma: bool) -> list[float] | None:
        """Its numbers, or None for a column of text."""
        column = [row[index] for row in self.rows.values()]
        if cells.is_text(column):
            return None
        values = []
        for number, cell in zip(self.rows, column, strict=True):
            value = cells.to_number(cell, has_decimal_comma)
            if value is None or not isfinite(value):
                problem = f"is {cell[:40]!r}, where a finite number is needed"
                if not cell:
                    problem = "is empty; the row is truncated, or a value is missing"
                elif "," in cell or (has_decimal_comma and "." in cell):
                    problem = (
                        f"is {cell[:40]!r}, whose mark may be decimal or may group thousands; "
                        "save the numbers with a decimal point and no grouping"
                    )
                raise self.error(number, f"`{self.names[index]}` {problem}")
            values.append(value)
        return values

    def numbers(self) -> tuple[list[str], Array]:
        """The headings and the rows, with the time first."""
        commas = (cell for row in self.rows.values() for cell in row if "," in cell)
        has_decimal_comma = any(map(cells.CERTAIN_DECIMAL_COMMA.fullmatch, commas))
        columns = {
            index: values
            for index, name in enumerate(self.names)
            if name or any(row[index] for row in self.rows.values())
            if (values := self._column(index, has_decimal_comma))
        }
        if (time := _time_column(self.names)) is None:
            # A column without a name is no time if it only counts the rows.
            times = (
                index
                for index, values in columns.items()
                if not (UNNAMED.fullmatch(self.names[index]) and (np.diff(values) == 1).all())
            )
            time = next(times, None)
        if time not in columns:
            raise self.error(min(self.rows), "the time must be a plain number")
        order = [time, *(i for i in columns if i != time and not UNNAMED.fullmatch(self.names[i]))]
        return [self.names[i] for i in order], np.array([columns[i] for i in order]).T


def _names(line: str, separator: str, row: list[str]) -> list[str] | None:
    """The line's headings, if it can be the header of this row."""
    for between in (separator, *cells.SEPARATORS, cells.WIDE_SPACES):
        names = _trimmed(cells.headings(line, between))
        is_fit = len(_trimmed(row[:])) <= len(names) <= len(row) and sum(map(bool, names)) > 1
        if is_fit and all(cells.to_number(n, False) is None or n.isalpha() for n in names):
            return names
    return None


def _header(above: list[Line], separator: str, row: list[str]) -> tuple[int, list[str]] | None:
    """The place and the names of this row's header: the nearest line, or one that names the time.

    Units and comments may stand under a header, and a title may hold the word `time`.
    """
    found, is_nearest = None, True
    for place, (_, line) in reversed(list(enumerate(above))):
        if not (names := _names(line, separator, row)):
            if not (_is_comment(line) or is_like_a_number(line.split()[0])):
                is_nearest = False
            continue
        time = _time_column(names)
        if time is not None and (is_nearest or time == 0 or separator != cells.SPACES):
            return place, names
        if is_nearest and names[0] == "t":
            return place, names
        if is_nearest and not _are_units(names):
            found, is_nearest = (place, names), False
    # Under any other names, a row that is half words is more likely a sentence.
    return found if 2 * sum(map(is_like_a_number, row)) > sum(map(bool, row)) else None


def _begin_table(above: list[Line], line: str, name: str) -> _Table | None:
    """The table of which this line is the first row, if one of those above it is its header."""
    if not above or _is_comment(line) or not (separator := cells.separator_of(line)):
        return None
    row = cells.split(line.partition(" # ")[0], separator)
    if not (header := _header(above, separator, row)):
        return None
    place, names = header
    text_columns = {index for index, cell in enumerate(row) if not is_like_a_number(cell)}
    table = _Table(name, names, separator, text_columns)
    for earlier in above[place + 1 :]:  # a damaged first row must not pass for a comment
        table.take(*earlier)
    return table


def _goes_on(table: _Table, new: _Table, line: str) -> bool:
    """Whether the supposed header of a new table is only a message among the rows of this one."""
    if len(new.names) != len(table.names) or _time_column(new.names) is not None:
        return False
    time = _time_column(table.names) or 0
    rows = (table.rows[max(table.rows)], cells.split(line, new.separator))
    then, now = (cells.to_number(row[time], "," in row[time]) for row in rows)
    return then is not None and now is not None and now > then


def _find_tables(lines: list[Line], name: str) -> list[_Table]:
    tables: list[_Table] = []
    above: list[Line] = []  # since the last row
    for number, line in lines:
        new = _begin_table(above, line, name)
        if new and not (tables and _goes_on(tables[-1], new, line)) and new.take(number, line):
            tables.append(new)
            above = []
        elif tables and tables[-1].take(number, line):
            above = []
        else:
            above = [*above[-LINES_UNDER_A_HEADER:], (number, line)]
    return tables


def _check_last_cell(table: _Table, last_line: int) -> None:
    """A last line with no line end has lost digits if it has fewer than a fixed format gives."""
    *earlier, last = (row[-1].partition(".")[2] for row in table.rows.values())
    is_fixed = len(set(map(len, earlier))) == 1 and any(x.endswith("0") for x in earlier)
    if last_line in table.rows and is_fixed and len(last) < len(earlier[0]):
        raise table.error(last_line, "the row is truncated in the middle of its last number")


def _no_table(lines: list[Line], name: str) -> KmcEprError:
    for number, line in lines:
        separator = cells.separator_of(line)
        if separator and all(map(is_like_a_number, row := _trimmed(cells.split(line, separator)))):
            return KmcEprError(
                f"{name}, line {number}: this row has {len(row)} numbers, but no header above it "
                "has as many names; the header is missing, or the row is truncated"
            )
    return NoTableError(f"{name}: there is no table: a header, and then a row for each time")


def read_text_table(text: str, name: str) -> RunTable:
    """Lines of other text are passed over, and so are other tables beside the one against time."""
    every = re.split(r"\r\n?|\n", UNPRINTED.sub("", text))
    lines = [(n, line) for n, line in enumerate(every, 1) if not NO_CONTENT.fullmatch(line)]
    if not (tables := _find_tables(lines, name)):
        raise _no_table(lines, name)
    longest = max(reversed(tables), key=lambda table: len(table.rows))
    timed = [table for table in tables if _time_column(table.names) is not None]
    tables = timed or [table for table in tables if table.names == longest.names]
    _check_last_cell(tables[-1], len(every))
    joined = tables[:1]
    for table in tables[1:]:
        if table.names == joined[-1].names:  # a repeated header
            joined[-1].rows |= table.rows
        else:
            joined.append(table)
    return RunTable.of(name, [table.numbers() for table in joined])
