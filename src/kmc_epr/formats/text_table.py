"""Finds a header and a row for each time, as a program prints them or a person saves them.

Only the lines around the rows are looked at one by one. The rows themselves go to pandas.
"""

import io
import re
from collections import deque
from contextlib import suppress
from dataclasses import replace
from math import isfinite
from typing import Any

import numpy as np

from kmc_epr.base.arrays import Array
from kmc_epr.base.errors import KmcEprError, suggestion
from kmc_epr.formats import cells
from kmc_epr.formats.cells import is_like_a_number
from kmc_epr.formats.run_table import UNIT, RunTable

TIME = re.compile(rf"((?i:((kmc|mc|sim|simulated|simulation|physical)[ _-]?)?time)|t){UNIT}")
MAY_BE_TIME = re.compile(r"(?!cpu|wall).*time(?![ _-]?step)", re.I)
UNNAMED = re.compile(r"|Unnamed: \d+")  # pandas's index
UNPRINTED = re.compile(r"\x1b\[[\d;]*m|[\0\ufeff]")  # a terminal's colours, padding, and a BOM
NO_CONTENT = re.compile(r'[\s,;|"]*|[-=_+:|#\s]{3,}')  # an empty row, or a rule
LINES_UNDER_A_HEADER = 8  # the most units and comments before the first row
RECENT_ROWS = 20
HOW_TO_NAME = "name the column of the time with --time, or in a study with model.time"

Line = tuple[int, str]  # with its number


class NoTableError(KmcEprError):
    """The text has nothing like a row of numbers, as against a table that is damaged."""


def _time_columns(names: list[str], wanted: str | None) -> list[int]:
    if wanted:
        named = [index for index, name in enumerate(names) if name == wanted]
        return named or [i for i, name in enumerate(names) if name.casefold() == wanted.casefold()]
    return [index for index, name in enumerate(names) if TIME.fullmatch(name)]


def clock_of(heading: str) -> str:
    """Two headings of the time mean the same if this is the same."""
    unit = time[4] or "" if (time := TIME.fullmatch(heading)) else heading
    return re.sub(r"[\W_]", "", unit).casefold()


def _is_comment(line: str) -> bool:
    return line.lstrip().startswith("#") and not cells.SPREADSHEET_ERROR.match(line)


def _are_units(row: list[str]) -> bool:
    return all(re.fullmatch(r"-?|[(\[]\D.*[)\]]", cell) for cell in row)


def _trimmed(row: list[str], width: int = 0) -> list[str]:
    """Without the empty cells at its end, beyond so many."""
    while len(row) > width and not row[-1]:
        row.pop()
    return row


class _Table:
    def __init__(self, file: str, names: list[str], separator: str, first: list[str], time: int):
        self.file, self.names, self.separator, self.time = file, names, separator, time
        self.text_columns = {i for i in range(len(names)) if not is_like_a_number(first[i])}
        self.body = io.BytesIO()  # its rows alone
        self.lines: list[range] = []  # their numbers
        self.recent: deque[list[str]] = deque(maxlen=RECENT_ROWS)
        self.fault: KmcEprError | None = None  # it matters only if this table is the one to read
        self._doubtful: KmcEprError | None = None  # about a line that is a bad row if more follow
        self._plain_rows = cells.plain_rows(separator, len(names), self.text_columns)

    def error(self, number: int, problem: str) -> KmcEprError:
        return KmcEprError(f"{self.file}, line {number}: {problem}")

    def time_in(self, row: list[str]) -> float | None:
        return cells.to_number(row[self.time], "," in row[self.time])

    def _is_due(self, row: list[str]) -> bool:
        """Whether its time could be the next row's."""
        times = [self.time_in(known) for known in (*list(self.recent)[-2:], row)]
        if None in times or len(times) < 3:
            return None not in times
        before, last, now = np.array(times, float)
        return last < now <= last + 2 * (last - before)

    def take(self, number: int, line: str) -> bool:
        """Adds the line if it is a row, and says whether it was."""
        width = len(self.names)
        row = _trimmed(cells.split(line.partition(" # ")[0], self.separator), width)
        filled = [cell for index, cell in enumerate(row) if cell and index not in self.text_columns]
        words = [cell for cell in filled if not is_like_a_number(cell)]
        if _is_comment(line) or len(words) == len(filled) or _are_units(row):
            return False
        if words:
            if len(row) == width:
                damage = self.error(number, f"expected a number, found {words[0][:40]!r}")
                if self._is_due(row):
                    self.fault = self.fault or damage
                elif len(words) == 1:
                    self._doubtful = damage
            return False
        if len(row) != width:
            how = "truncated" if len(row) < width else "too long"
            problem = f"the row is {how}: {len(row)} cells under {width} headings"
            self.fault = self.fault or self.error(number, problem)
            return False
        self.fault = self.fault or self._doubtful
        self._add(number, f"{cells.joined(row, self.separator)}\n")
        return True

    def take_plain_rows(self, number: int, text: str, place: int) -> int:
        """Adds the rows that follow in the usual form, and returns where they end."""
        while rows := self._plain_rows.match(text, place):
            self._add(number, rows[0])
            number, place = self.lines[-1].stop, rows.end()
        return place

    def _add(self, number: int, rows: str) -> None:
        self.body.write(rows.encode())
        self.lines.append(range(number, number + rows.count("\n")))
        last = rows.rsplit("\n", RECENT_ROWS + 1)[-RECENT_ROWS - 1 : -1]
        self.recent.extend(cells.split(row, self.separator) for row in last)

    def _read(self, columns: list[int], body: io.BytesIO | None = None, **options: Any) -> Any:
        import pandas as pd  # a job that reads SPPARKS's logs is spared the import

        (body := body or self.body).seek(0)
        separator = r"\s+" if self.separator == cells.SPACES else self.separator
        options |= {"header": None, "index_col": False, "skipinitialspace": True}
        return pd.read_csv(body, sep=separator, usecols=columns, na_filter=False, **options)

    def _cell_by_cell(self, index: int, has_decimal_comma: bool) -> list[float]:
        values, column = [], self._read([index], dtype=str)[index].str.strip()
        for number, cell in zip((n for lines in self.lines for n in lines), column, strict=True):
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

    def _numbers(self, columns: list[int]) -> Array:
        """As [row, column]. Only a table with a fault, or with odd spellings, is read slowly."""
        with suppress(ValueError):
            if np.isfinite(values := self._read(columns, dtype=float).to_numpy()).all():
                return values
        text = self.body.getvalue().decode()
        has_comma = cells.proves_decimal_comma(text, self.separator)
        if not (has_comma and "." in text):
            body, mark = io.BytesIO(cells.respelled(text).encode()), "," if has_comma else "."
            with suppress(ValueError):
                values = self._read(columns, body, dtype=float, decimal=mark).to_numpy()
                if np.isfinite(values).all():
                    return values
        return np.array([self._cell_by_cell(index, has_comma) for index in columns]).T

    def _holds_numbers(self, index: int) -> bool:
        if index not in self.text_columns:
            return True
        texts = list(self._read([index], dtype="category")[index].cat.categories.str.strip())
        return not cells.is_text(texts) and bool(self.names[index] or any(texts))

    def _unnamed_time(self, columns: dict[int, Array]) -> int:
        """The first column, unless another may be meant. One that only counts the rows is not."""
        for index, values in columns.items():
            if UNNAMED.fullmatch(self.names[index]) and (np.diff(values) == 1).all():
                continue
            others = (self.names[other] for other in columns if other != index)
            falls = 4 * (np.diff(values) < 0).sum() > len(values)
            if (
                falls
                or any(map(MAY_BE_TIME.match, others))
                or np.ptp(values) == 0 < len(values) - 1
            ):
                break
            return index
        headings = ", ".join(self.names)
        raise KmcEprError(f"{self.file}: it is unclear which of {headings} to go by; {HOW_TO_NAME}")

    def against_time(self, wanted: str | None) -> tuple[list[str], Array]:
        """The headings and the rows, with the time first."""
        if self.fault:
            raise self.fault
        if len(times := _time_columns(self.names, wanted)) > 1:
            both = " or ".join(f"`{self.names[index]}`" for index in times)
            raise KmcEprError(f"{self.file}: the time could be {both}; {HOW_TO_NAME}")
        if wanted and not times:
            mend = suggestion(wanted, self.names)
            raise KmcEprError(f"{self.file} has no column '{wanted}' to take as the time; {mend}")
        indices = list(filter(self._holds_numbers, range(len(self.names))))
        columns = dict(zip(indices, self._numbers(indices).T, strict=True))
        self.body.close()
        if (time := times[0] if times else self._unnamed_time(columns)) not in columns:
            raise self.error(self.lines[0].start, "the time must be a plain number")
        # Another heading of the time is no observable.
        named = (i for i in columns if not UNNAMED.fullmatch(self.names[i]))
        order = [time, *(i for i in named if i != time and not TIME.fullmatch(self.names[i]))]
        return [self.names[i] for i in order], np.array([columns[i] for i in order]).T


def _names(line: str, separator: str, row: list[str]) -> list[str] | None:
    """The line's headings, if it can be the header of this row."""
    for between in (separator, *cells.SEPARATORS, cells.WIDE_SPACES):
        names = _trimmed(cells.headings(line, between))
        is_fit = len(_trimmed(row[:])) <= len(names) <= len(row) and sum(map(bool, names)) > 1
        if is_fit and all(cells.to_number(n, False) is None or n.isalpha() for n in names):
            return names
    return None


def _header(
    above: list[Line], separator: str, row: list[str], wanted: str | None
) -> tuple[int, list[str]] | None:
    """The place and the names of this row's header: the nearest line, or one that names the time.

    Units and comments may stand under a header, and a title may hold the word `time`.
    """
    found, is_nearest = None, True
    for place, (_, line) in reversed(list(enumerate(above))):
        if not (names := _names(line, separator, row)):
            if not (_is_comment(line) or is_like_a_number(line.split()[0])):
                is_nearest = False
            continue
        times = _time_columns(names, wanted)
        if times and (is_nearest or times[0] == 0 or separator != cells.SPACES):
            return place, names
        if is_nearest and not _are_units(names):
            found, is_nearest = (place, names), False
    # Under any other names, a row that is half words is more likely a sentence.
    return found if 2 * sum(map(is_like_a_number, row)) > sum(map(bool, row)) else None


def _begin_table(above: list[Line], line: str, file: str, wanted: str | None) -> _Table | None:
    """The table of which this line is the first row, if one of those above it is its header."""
    if not above or _is_comment(line) or not (separator := cells.separator_of(line)):
        return None
    row = cells.split(line.partition(" # ")[0], separator)
    if not (header := _header(above, separator, row, wanted)):
        return None
    place, names = header
    table = _Table(file, names, separator, row, [*_time_columns(names, wanted), 0][0])
    for earlier in above[place + 1 :]:  # a damaged first row must not pass for a comment
        table.take(*earlier)
    return table


def _goes_on(table: _Table, new: _Table, line: str, wanted: str | None) -> bool:
    """Whether a supposed header only repeats this table's, or is a message among its rows."""
    if new.names == table.names:
        return new.separator == table.separator
    if len(new.names) != len(table.names) or _time_columns(new.names, wanted):
        return False
    then, now = map(table.time_in, (table.recent[-1], cells.split(line, new.separator)))
    return then is not None and now is not None and now > then


def _find_tables(text: str, file: str, wanted: str | None) -> list[_Table]:
    tables: list[_Table] = []
    above: list[Line] = []  # since the last row
    number = place = 0
    stray = None  # a row of numbers that is in no table
    while place < len(text):
        end = found if (found := text.find("\n", place)) >= 0 else len(text)
        number, line, place = number + 1, text[place:end], end + 1
        if NO_CONTENT.fullmatch(line):
            continue
        new = _begin_table(above, line, file, wanted)
        if new and not (tables and _goes_on(tables[-1], new, line, wanted)):
            if new.take(number, line):
                tables.append(new)
            elif new.fault and _time_columns(new.names, wanted):
                raise new.fault
        if (new and new in tables[-1:]) or (tables and tables[-1].take(number, line)):
            place, above = tables[-1].take_plain_rows(number + 1, text, place), []
            number = tables[-1].lines[-1].stop - 1
            continue
        above = [*above[-LINES_UNDER_A_HEADER:], (number, line)]
        if not (tables or stray) and (separator := cells.separator_of(line)):
            row = _trimmed(cells.split(line, separator))
            stray = (number, len(row)) if all(map(is_like_a_number, row)) else None
    if stray and not tables:
        raise KmcEprError(
            f"{file}, line {stray[0]}: this row has {stray[1]} numbers, but no header above it "
            "has as many names; the header is missing, or the row is truncated"
        )
    return tables


def _check_last_cell(table: _Table, last_line: int) -> None:
    """A last line with no line end has lost digits if it has fewer than a fixed format gives."""
    *earlier, last = (row[len(table.names) - 1].partition(".")[2] for row in table.recent)
    is_fixed = len(set(map(len, earlier))) == 1 and any(x.endswith("0") for x in earlier)
    if last_line in table.lines[-1] and is_fixed and len(last) < len(earlier[0]):
        raise table.error(last_line, "the row is truncated in the middle of its last number")


def read_text_table(text: str, name: str, time: str | None = None) -> RunTable:
    """Lines of other text are passed over, and so are other tables beside the one against time.

    `time` is that column's heading, where it is not one of the usual.
    """
    text = UNPRINTED.sub("", text).replace("\r\n", "\n").replace("\r", "\n")
    if not (tables := _find_tables(text, name, time)):
        raise NoTableError(f"{name}: there is no table: a header, and then a row for each time")
    longest = max(reversed(tables), key=lambda table: sum(map(len, table.lines)))
    tables = (
        [table for table in tables if _time_columns(table.names, time)]
        or [table for table in tables if table.names[0].casefold() == "step"]
        or [table for table in tables if table.names == longest.names]
    )
    _check_last_cell(tables[-1], text.count("\n") + 1)
    del text
    found = [table.against_time(time) for table in tables]
    return replace(RunTable.of(name, found), time_name=found[0][0][0])
