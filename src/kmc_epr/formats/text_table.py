"""Finds a header and a row for each time, as a program prints them or a person saves them."""

import csv
import io
import re
from collections import deque
from contextlib import suppress
from dataclasses import replace
from math import isfinite, nan

import numpy as np

from kmc_epr.base.arrays import Array
from kmc_epr.base.errors import KmcEprError, suggestion
from kmc_epr.formats.run_table import UNIT, RunTable

TIME = re.compile(rf"((?i:((kmc|mc|sim|simulated|simulation|physical)[ _-]?)?time)|t){UNIT}")
MAY_BE_TIME = re.compile(r"(?!cpu|wall).*time(?![ _-]?step)", re.I)
HOW_TO_NAME = "name the column of the time with --time, or in a study with model.time"
UNNAMED = re.compile(r"|Unnamed: \d+")  # pandas's index
UNITS = re.compile(r"-?|[(\[]\D.*[)\]]")
UNPRINTED = re.compile(r"\x1b\[[\d;]*m|[\0\ufeff]")  # a terminal's colours, padding, and a BOM
NO_CONTENT = re.compile(r'[\s,;|"]*|[-=_+:|#\s]{3,}')  # an empty row, or a rule
COMMENT = re.compile(r"\s*#(?!N/A|[A-Z/0]+[!?])")  # but no spreadsheet's error
# Also what stands where a number should: one cut short, or a mark that there is none.
LIKE_A_NUMBER = re.compile(
    r"(?=.)([-+−]?([.,]?\d[\d.,]*[ed]?[-+−]?\d*|nan(\(\w*\))?|inf(inity)?|\.?)|\*+|#?n/?a|null"
    r"|#[A-Z/0]+[!?])",
    re.I,
)
DECORATED_NUMBER = re.compile(r"\W*\d(?!\d*[-/:.]\d+[-/:.]\d)")  # (12), 45%, 3 eV; not a date
CERTAIN_DECIMAL_COMMA = re.compile(
    r"(?<!\S)[-+]?(?![1-9]\d{0,2},\d{3}\b)\d*,\d+(e\S+)?(?!\S)", re.I
)
SHORT_EXPONENT = re.compile(r"(?<=\d)(?=[-+]\d{3}$)")  # Fortran's 1.5-103
RESPELLING = str.maketrans("dD−", "ee-")  # Fortran's 1.5D-03, and the typographer's minus
SPACES, WIDE_SPACES = " ", "  "  # the second lie between headings that hold single spaces
SEPARATORS = (",", ";", "\t", SPACES, "|")
EMPTY = "_"  # stands for an empty cell among a row's numbers
LINES_UNDER_A_HEADER = 8  # the most units and comments before the first row
RECENT_ROWS = 20

Line = tuple[int, str]  # with its number


class NoTableError(KmcEprError):
    """The text has nothing like a row of numbers, as against a table that is damaged."""


def clock_of(heading: str) -> str:
    """Two headings of the time mean the same if this is the same."""
    unit = time[4] or "" if (time := TIME.fullmatch(heading)) else heading
    return re.sub(r"[\W_]", "", unit).casefold()


def _time_columns(names: list[str], wanted: str | None) -> list[int]:
    if wanted:
        named = [index for index, name in enumerate(names) if name == wanted]
        return named or [i for i, name in enumerate(names) if name.casefold() == wanted.casefold()]
    return [index for index, name in enumerate(names) if TIME.fullmatch(name)]


def _cells(line: str, separator: str) -> list[str]:
    if '"' in line:
        with suppress(csv.Error):  # a cell of enormous length
            rows = csv.reader([line.strip(SPACES)], delimiter=separator, skipinitialspace=True)
            return [cell.strip() for cell in next(rows)]
    return [cell.strip() for cell in line.split(None if separator == SPACES else separator)]


def _trimmed(row: list[str], width: int = 0) -> list[str]:
    """Drops the empty cells at a row's end, beyond so many."""
    while len(row) > width and not row[-1]:
        row = row[:-1]
    return row


def _numbers_among(cells: list[str]) -> int:
    return sum(bool(LIKE_A_NUMBER.fullmatch(cell)) for cell in cells)


def _to_number(cell: str, mark: str) -> float:
    """Gives NaN unless the cell is a number with this decimal mark, and no other."""
    if mark == "," and "." in cell:
        return nan
    try:
        return float(SHORT_EXPONENT.sub("e", cell.translate(RESPELLING).replace(mark, ".")))
    except ValueError:
        return nan


def _separator_of(row: str) -> str | None:
    """Finds the one that leaves the most numbers and the fewest words, if any leaves two."""
    scores = {}
    for separator in SEPARATORS:
        cells = list(filter(None, _cells(row, separator)))
        if (numbers := _numbers_among(cells)) >= 2:
            is_decimal = separator == "," and (";" in row or "\t" in row.replace(",\t", ","))
            scores[separator] = (not is_decimal, 2 * numbers - len(cells))
    return max(scores, key=scores.__getitem__, default=None)


class _Table:
    """Collects the rows under one header. Its first row says which columns hold text."""

    def __init__(self, file: str, names: list[str], separator: str, first: list[str], time: int):
        self.file, self.names, self.separator, self._time = file, names, separator, time
        self._first = first
        self._numeric = [i for i in range(len(names)) if LIKE_A_NUMBER.fullmatch(first[i])]
        self._texts: dict[int, set[str]] = {
            index: set() for index in range(len(names)) if index not in self._numeric
        }
        self._body: list[str] = []  # lines with the numeric cells, between spaces
        self.lines: list[range] = []  # their numbers
        self.recent: deque[list[str]] = deque(maxlen=RECENT_ROWS)
        self.fault: KmcEprError | None = None  # it matters only if this table is the one to read
        self._doubtful: KmcEprError | None = None  # about a line that is a bad row if more follow
        gap = r"[ \t]++" if separator == SPACES else rf" *+{re.escape(separator)} *+"
        number = rf"[-+−.\d][-+.\deEdD{'' if separator == ',' else ','}]*+"
        row = rf" *+{gap.join([number] * len(names))}[{re.escape(separator)} ]*+\n"
        self._plain_rows = re.compile(f"(?:{row})*+")

    def error(self, number: int, problem: str) -> KmcEprError:
        return KmcEprError(f"{self.file}, line {number}: {problem}")

    def time_in(self, row: list[str]) -> float:
        return _to_number(row[self._time], "," if "," in row[self._time] else ".")

    def _is_due(self, row: list[str]) -> bool:
        """Whether its time could be the next row's."""
        times = [self.time_in(known) for known in (*list(self.recent)[-2:], row)]
        if len(times) < 3:
            return all(map(isfinite, times))
        before, last, now = times
        return last < now <= last + 2 * (last - before)

    def take(self, number: int, line: str) -> bool:
        """Adds the line if it is a row, and says whether it was."""
        width = len(self.names)
        row = _trimmed(_cells(line.partition(" # ")[0], self.separator), width)
        filled = [cell for index, cell in enumerate(row) if cell and index not in self._texts]
        words = [cell for cell in filled if not LIKE_A_NUMBER.fullmatch(cell)]
        if COMMENT.match(line) or len(words) == len(filled) or all(map(UNITS.fullmatch, row)):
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
        for index, texts in self._texts.items():
            texts.add(row[index])
        self._body.append(" ".join(row[index] or EMPTY for index in self._numeric) + "\n")
        self.lines.append(range(number, number + 1))
        self.recent.append(row)
        return True

    def take_plain_rows(self, number: int, text: str, place: int) -> int:
        """Adds at once the rows of bare numbers that follow, for speed. Returns where they end."""
        if self._texts or not (found := self._plain_rows.match(text, place)) or not found[0]:
            return place
        self._body.append((rows := found[0]).replace(self.separator, " "))
        self.lines.append(range(number, number + rows.count("\n")))
        last = rows.rsplit("\n", RECENT_ROWS + 1)[-RECENT_ROWS - 1 : -1]
        self.recent.extend(_cells(row, self.separator) for row in last)
        return found.end()

    def _check_texts(self) -> None:
        """A column of text is left out, unless a quantity would be lost with it."""
        for index, texts in self._texts.items():
            is_decorated = len(texts) > 1 and any(map(DECORATED_NUMBER.match, texts))
            if _numbers_among([*texts]) or is_decorated or (self.names[index] and not any(texts)):
                raise self._bad_cell(self.lines[0].start, index, self._first[index] or EMPTY, ".")

    def _bad_cell(self, number: int, index: int, cell: str, mark: str) -> KmcEprError:
        problem = f"is {cell[:40]!r}, where a finite number is needed"
        if cell == EMPTY:
            problem = "is empty; the row is truncated, or a value is missing"
        elif "," in cell or (mark == "," and "." in cell):
            problem = (
                f"is {cell[:40]!r}, whose mark may be decimal or may group thousands; "
                "save the numbers with a decimal point and no grouping"
            )
        return self.error(number, f"`{self.names[index]}` {problem}")

    def _numbers(self) -> Array:
        """Reads [row, column]. Only a table with a fault, or with odd spellings, is read slowly."""
        body = "".join(self._body)
        mark = (
            "," if "," in body and CERTAIN_DECIMAL_COMMA.search(body.translate(RESPELLING)) else "."
        )
        if mark == "." or "." not in body:
            with suppress(ValueError):
                plain = io.BytesIO(body.translate(RESPELLING).replace(mark, ".").encode())
                if np.isfinite(values := np.loadtxt(plain, ndmin=2, comments=None)).all():
                    return values
        rows = [line.split() for line in body.splitlines()]
        values = np.array([[_to_number(cell, mark) for cell in row] for row in rows])
        for row, column in np.argwhere(~np.isfinite(values)):
            number = [number for lines in self.lines for number in lines][row]
            raise self._bad_cell(number, self._numeric[column], rows[row][column], mark)
        return values

    def _unnamed_time(self, columns: dict[int, Array]) -> int:
        """Takes the first column, unless another may be meant or it only counts the rows."""
        for index, values in columns.items():
            if UNNAMED.fullmatch(self.names[index]) and (np.diff(values) == 1).all():
                continue
            others = (self.names[other] for other in columns if other != index)
            falls = 4 * (np.diff(values) < 0).sum() > len(values)
            stands = len(values) > 1 and not np.ptp(values)
            if not (falls or stands or any(map(MAY_BE_TIME.match, others))):
                return index
            break
        headings = ", ".join(self.names)
        raise KmcEprError(f"{self.file}: it is unclear which of {headings} to go by; {HOW_TO_NAME}")

    def against_time(self, wanted: str | None) -> tuple[list[str], Array]:
        """Gives the headings and the rows, with the time first."""
        if self.fault:
            raise self.fault
        if len(times := _time_columns(self.names, wanted)) > 1:
            both = " or ".join(f"`{self.names[index]}`" for index in times)
            raise KmcEprError(f"{self.file}: the time could be {both}; {HOW_TO_NAME}")
        if wanted and not times:
            mend = suggestion(wanted, self.names)
            raise KmcEprError(f"{self.file} has no column '{wanted}' to take as the time; {mend}")
        self._check_texts()
        columns = dict(zip(self._numeric, self._numbers().T, strict=True))
        if (time := times[0] if times else self._unnamed_time(columns)) not in columns:
            raise self.error(self.lines[0].start, "the time must be a plain number")
        # Another heading of the time is no observable.
        named = (i for i in columns if not UNNAMED.fullmatch(self.names[i]))
        order = [time, *(i for i in named if i != time and not TIME.fullmatch(self.names[i]))]
        return [self.names[i] for i in order], np.array([columns[i] for i in order]).T

    def check_last_cell(self, last_line: int) -> None:
        """A last line with no line end is cut if it has fewer digits than a fixed format gives."""
        *earlier, last = (row[len(self.names) - 1].partition(".")[2] for row in self.recent)
        is_fixed = len(set(map(len, earlier))) == 1 and any(x.endswith("0") for x in earlier)
        if last_line in self.lines[-1] and is_fixed and len(last) < len(earlier[0]):
            raise self.error(last_line, "the row is truncated in the middle of its last number")


def _names(line: str, separator: str, row: list[str]) -> list[str] | None:
    """Finds the line's headings, if it can be the header of this row."""
    line = re.sub(r"^ *(#+|%|!|//) *((columns?|fields):)?", "", line, flags=re.I)
    for between in (separator, *SEPARATORS, WIDE_SPACES):
        if between == WIDE_SPACES:
            names = re.split(r"\s{2,}", line.strip())
        elif between == SPACES and '"' not in line:  # a unit in brackets belongs to a word
            names = re.findall(r"\S+(?: \([^)]*\)| \[[^]]*\])?", line)
        else:
            names = _trimmed(_cells(line, between))
        is_fit = len(_trimmed(row)) <= len(names) <= len(row) and sum(map(bool, names)) > 1
        if is_fit and not any(isfinite(_to_number(name, ".")) for name in names):
            return names
    return None


def _header(
    above: list[Line], separator: str, row: list[str], wanted: str | None
) -> tuple[int, list[str]] | None:
    """Finds the place and names of this row's header: the nearest, or one that names the time.

    Units and comments may stand under a header, and a title may hold the word `time`.
    """
    found, is_nearest = None, True
    for place, (_, line) in reversed(list(enumerate(above))):
        if not (names := _names(line, separator, row)):
            if not (COMMENT.match(line) or LIKE_A_NUMBER.fullmatch(line.split()[0])):
                is_nearest = False
            continue
        times = _time_columns(names, wanted)
        if times and (is_nearest or times[0] == 0 or separator != SPACES):
            return place, names
        if is_nearest and not all(map(UNITS.fullmatch, names)):
            found, is_nearest = (place, names), False
    # Under any other names, a row that is half words is more likely a sentence.
    return found if 2 * _numbers_among(row) > sum(map(bool, row)) else None


def _begin_table(above: list[Line], line: str, file: str, wanted: str | None) -> _Table | None:
    """Starts the table of which this line is the first row, if one above it is its header."""
    if not above or COMMENT.match(line) or not (separator := _separator_of(line)):
        return None
    row = _cells(line.partition(" # ")[0], separator)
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
    return table.time_in(_cells(line, new.separator)) > table.time_in(table.recent[-1])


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
        if not (tables or stray) and (separator := _separator_of(line)):
            row = _trimmed(_cells(line, separator))
            stray = (number, len(row)) if _numbers_among(row) == len(row) else None
    if stray and not tables:
        raise KmcEprError(
            f"{file}, line {stray[0]}: this row has {stray[1]} numbers, but no header above it "
            "has as many names; the header is missing, or the row is truncated"
        )
    return tables


def read_text_table(text: str, name: str, time: str | None = None) -> RunTable:
    """Passes over lines of other text, and other tables beside the one against time.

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
    tables[-1].check_last_cell(text.count("\n") + 1)
    found = [table.against_time(time) for table in tables]
    return replace(RunTable.of(name, found), time_name=found[0][0][0])
