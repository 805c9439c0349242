"""Splits the lines of a table into cells, and reads numbers as programs and people write them."""

import csv
import re

SPACES = " "
WIDE_SPACES = "  "  # between headings that hold single spaces
SEPARATORS = (",", ";", "\t", SPACES, "|")
# Also what stands where a number should: one cut short, or a mark that there is none.
LIKE_A_NUMBER = re.compile(
    r"[-+−]?([.,]?\d[\d.,]*[ed]?[-+−]?\d*|nan(\(\w*\))?|inf(inity)?|\.?)|\*+|n/?a|null", re.I
)
SPREADSHEET_ERROR = re.compile(r"#N/A|#[A-Z/0]+[!?]")
DECORATED_NUMBER = re.compile(r"\W*\d(?!\d*[-/:.]\d+[-/:.]\d)")  # (12), 45%, 3 eV; not a date
CERTAIN_DECIMAL_COMMA = re.compile(r"[-+−]?(?![1-9]\d{0,2},\d{3}$)\d*,\d+([ed][-+]?\d+)?", re.I)
FORTRAN_EXPONENT = re.compile(r"(?<=[\d.])[dD]|(?<=\d)(?=[-+]\d{3}$)")  # 1.5D-03, 1.5-103


def split(line: str, separator: str) -> list[str]:
    if separator == SPACES and '"' not in line:
        return line.split()
    if '"' not in line:
        return [cell.strip() for cell in line.split(separator)]
    line = line.strip() if separator == SPACES else line
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    except csv.Error:  # a cell of enormous length
        return [line]
    return [cell.strip() for cell in cells]


def is_like_a_number(cell: str) -> bool:
    return bool(cell and (LIKE_A_NUMBER.fullmatch(cell) or SPREADSHEET_ERROR.fullmatch(cell)))


def is_text(column: list[str]) -> bool:
    """Whether it holds labels or remarks, so that no quantity is lost by leaving it out."""
    if not any(column) or any(map(is_like_a_number, column)):
        return False
    return len(set(column)) == 1 or not any(map(DECORATED_NUMBER.match, column))


def separator_of(row: str) -> str | None:
    """The one that leaves the most numbers and the fewest words, or None without two numbers."""
    scores = {}
    for separator in SEPARATORS:
        cells = list(filter(None, split(row, separator)))
        if (numbers := sum(map(is_like_a_number, cells))) >= 2:
            is_decimal = separator == "," and (";" in row or "\t" in row.replace(",\t", ","))
            scores[separator] = (not is_decimal, 2 * numbers - len(cells))
    return max(scores, key=scores.__getitem__, default=None)


def headings(line: str, separator: str) -> list[str]:
    """Between spaces, a unit in brackets belongs to the word before it."""
    line = re.sub(r"^ *(#+|%|!|//) *((columns?|fields):)?", "", line, flags=re.I)
    if separator == WIDE_SPACES:
        return re.split(r"\s{2,}", line.strip())
    if separator == SPACES and '"' not in line:
        return re.findall(r"\S+(?: \([^)]*\)| \[[^]]*\])?", line)
    return split(line, separator)


def to_number(cell: str, has_decimal_comma: bool) -> float | None:
    """None unless it is certain: 1,234 needs decimal commas elsewhere, and 1.234 their absence."""
    if has_decimal_comma:
        if "." in cell:
            return None
        cell = cell.replace(",", ".")
    for spelling in (cell, FORTRAN_EXPONENT.sub("e", cell.replace("−", "-"))):
        try:
            return float(spelling)
        except ValueError:
            continue
    return None
