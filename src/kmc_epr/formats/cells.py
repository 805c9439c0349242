"""Splits the lines of a table into cells, and reads numbers as programs and people write them."""

import csv
import re
from collections.abc import Collection

SPACES = " "
WIDE_SPACES = "  "  # between headings that hold single spaces
SEPARATORS = (",", ";", "\t", SPACES, "|")
# Also what stands where a number should: one cut short, or a mark that there is none.
LIKE_A_NUMBER = re.compile(
    r"[-+−]?([.,]?\d[\d.,]*[ed]?[-+−]?\d*|nan(\(\w*\))?|inf(inity)?|\.?)|\*+|n/?a|null", re.I
)
SPREADSHEET_ERROR = re.compile(r"#N/A|#[A-Z/0]+[!?]")
DECORATED_NUMBER = re.compile(r"\W*\d(?!\d*[-/:.]\d+[-/:.]\d)")  # (12), 45%, 3 eV; not a date
CERTAIN_DECIMAL_COMMA = r"[-+−]?(?![1-9]\d{0,2},\d{3}\b)\d*,\d+([eEdD][-+]?\d+)?"  # not 1,234
SHORT_EXPONENT = re.compile(r"(?<=\d)(?=[-+]\d{3}$)")  # Fortran's 1.5-103
RESPELLING = str.maketrans("dD−", "ee-")
ROWS_AT_ONCE = 10_000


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


def joined(row: list[str], separator: str) -> str:
    """The line that `split` would give these cells for."""
    quoted = ('"' + cell.replace('"', '""') + '"' for cell in row)
    return separator.join(quoted)


def plain_rows(separator: str, width: int, text_columns: Collection[int]) -> re.Pattern[str]:
    """Matches whole lines of so many cells, of which all but those of text look like numbers."""
    sign = re.escape(separator)
    gap, text = rf" *+{sign} *+", rf'[^{sign}"#\n]*+'
    if separator == SPACES:
        gap, text = r"[ \t]++", r'[^\s"#]++'
    number = rf"[-+−.\d][-+.\deEdD{'' if separator == ',' else ','}]*+"
    row = gap.join(
        f'(?:"[^"\n]*+"|{text})' if index in text_columns else f'(?:{number}|"[-+.,\\deE]++")'
        for index in range(width)
    )
    return re.compile(rf"(?: *+{row}[{sign} ]*+\n){{1,{ROWS_AT_ONCE}}}+")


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


def proves_decimal_comma(rows: str, separator: str) -> bool:
    edge = '"' if separator == "," else rf'"\s{re.escape(separator)}'
    return bool(re.search(rf"(?<![^{edge}]){CERTAIN_DECIMAL_COMMA}(?![^{edge}])", rows))


def respelled(numbers: str) -> str:
    """Without Fortran's 1.5D-03 and the typographer's minus."""
    return numbers.translate(RESPELLING)


def to_number(cell: str, has_decimal_comma: bool) -> float | None:
    """None unless it is certain: 1,234 needs decimal commas elsewhere, and 1.234 their absence."""
    if has_decimal_comma:
        if "." in cell:
            return None
        cell = cell.replace(",", ".")
    for spelling in (cell, SHORT_EXPONENT.sub("e", respelled(cell))):
        try:
            return float(spelling)
        except ValueError:
            continue
    return None
