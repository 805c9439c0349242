"""Numbers and lists as people type them. What can be read in two ways is refused with both."""

import re
from fractions import Fraction

from kmc_epr.base.errors import KmcEprError

THOUSANDS, DECIMAL, LIST = "a thousands separator", "a decimal comma", "separate values"
AS_IT_IS = "no separator"
LONGEST_HINT = 120

IN_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}([, '’])\d{3}(?:\1\d{3})*(?:\.\d+)?")
DECIMAL_COMMA = re.compile(r"([-+]?(?:\d+|[1-9]\d{0,2}(?:[. ]\d{3})+)),(\d+)([eE][-+]?\d+)?")
ZERO_PADDED = re.compile(r"0\d")
BEFORE_A_SPACE = re.compile(r"\d(?:[\d.,eExX+-]*\d)?")  # what a space can part from its like

PLAIN = r"(?:\d{1,30}(?:\.\d{0,30})?|\.\d{1,30})(?:[eE][-+]?\d{1,3})?"
FRACTION = re.compile(rf"({PLAIN}) ?/ ?({PLAIN})")
POWER = re.compile(
    rf"(?:({PLAIN}) ?[x×*·] ?)?(\d{{1,3}}) ?(?:\^|\*\*) ?[({{]?([-+]?\d{{1,3}})[)}}]?"
)
FORTRAN = re.compile(rf"({PLAIN})[dD]([-+]?\d{{1,3}})")
PERCENTAGE = re.compile(rf"({PLAIN}) ?%")
RANGE = re.compile(r"(\d{1,20}) ?(?:[-–—…]|\.\.\.?|to) ?(\d{1,20})")

Readings = dict[str, list[str]]  # by what a comma or space is taken for: the values


def _words(text: str) -> list[str]:
    """Splits wherever the separator cannot be part of a number."""
    words: list[str] = []
    for word in re.split(" ?; ?| ?, | ,", " ".join(text.replace("−", "-").split())):
        parts = word.split(" ")
        is_one_number = IN_THOUSANDS.fullmatch(word) or DECIMAL_COMMA.fullmatch(word)
        are_numbers = all(BEFORE_A_SPACE.fullmatch(p) and not ZERO_PADDED.match(p) for p in parts)
        words += parts if are_numbers and not is_one_number else [word]
    return words


def may_be_one_formula(word: str) -> bool:
    """Says whether it would be a fraction, a power or the like if its comma were a point."""
    with_point = re.sub(r"(?<=\d),(?=\d)", ".", word).removeprefix("-")
    return any(form.fullmatch(with_point) for form in (FRACTION, POWER, FORTRAN, PERCENTAGE))


def _readings(word: str, is_whole: bool, may_be_list: bool) -> Readings:
    found = {}
    if grouped := IN_THOUSANDS.fullmatch(word):
        found[THOUSANDS] = [word.replace(grouped[1], "")]
    elif "," not in word:
        return {AS_IT_IS: [word]}
    if (decimal := DECIMAL_COMMA.fullmatch(word)) and (not is_whole or decimal[2] == "000"):
        # Without trailing zeros, since 10.000 looks like ten thousand to those who write 10,000.
        digits = f"{re.sub('[. ]', '', decimal[1])}.{decimal[2]}".rstrip("0").rstrip(".")
        found[DECIMAL] = [digits + (decimal[3] or "")]
    if not is_whole and may_be_one_formula(word):
        found[DECIMAL] = [word.replace(",", ".")]
        if re.search(r"[1-9]0*,\d{3}\b", word):  # as in 1/1,000
            found[THOUSANDS] = [word.replace(",", "")]
    parts = word.split(grouped[1] if grouped else ",")
    are_values = all(part and not ZERO_PADDED.match(part) for part in parts)
    are_pairs = re.fullmatch(r"\d+,\d+(,\d+,\d+)+", word) and not (is_whole or grouped)
    if may_be_list and are_pairs and len(set(parts)) < len(parts):  # as in 0,1,0,5
        found[DECIMAL] = [f"{a}.{b}" for a, b in zip(parts[::2], parts[1::2], strict=True)]
    if may_be_list and are_values and not (grouped and grouped[1] in "'’"):
        found[LIST] = parts
    return found


def _is_plain(readings: Readings) -> bool:
    return len(readings) == 1 and DECIMAL not in readings


def _advice(by_word: list[Readings], is_whole: bool) -> str:
    """Writes the whole value out in each way that all its doubtful words can be read."""
    mends: dict[str, str] = {}
    for way in (THOUSANDS, DECIMAL, LIST):
        if not any(way in readings for readings in by_word):
            continue
        chosen = [next(iter(r.values())) if _is_plain(r) else r.get(way) for r in by_word]
        values = [value for reading in chosen for value in reading or ()]
        repeats = way == LIST and not is_whole and len(set(values)) < len(values)
        if all(chosen) and not (repeats and mends):
            mends[way] = values[0] if len(values) == 1 else f"[{', '.join(values)}]"
    if not mends or max(map(len, mends.values())) > LONGEST_HINT:
        numbers = "whole numbers" if is_whole else "decimals with a point and numbers"
        return f"is unclear; write {numbers} without separators, and a space after a list's commas"
    options = ", or ".join(f"{mend} if you meant {way}" for way, mend in mends.items())
    return f"is unclear; write {options}"


def comma_advice(text: str, is_whole: bool) -> str:
    """Says what to write for the inside of a bracketed list whose commas are in doubt."""
    by_word = [_readings(word, is_whole, may_be_list=True) for word in _words(text)]
    return f"'[{text:.60}]' {_advice(by_word, is_whole)}"


def split_numbers(text: str, is_whole: bool, may_be_list: bool = True) -> list[str]:
    """Lists the values in a text, each without thousands separators."""
    by_word = [_readings(word, is_whole, may_be_list) for word in _words(text)]
    if not may_be_list and len(by_word) > 1:
        raise KmcEprError(f"'{text:.60}' is not one number; give a single value here")
    if not all(map(_is_plain, by_word)):
        raise KmcEprError(f"'{text:.60}' {_advice(by_word, is_whole)}")
    return [value for readings in by_word for values in readings.values() for value in values]


def _exact_value(text: str, is_share: bool) -> Fraction | None:
    if match := FRACTION.fullmatch(text):
        return Fraction(match[1]) / Fraction(match[2])
    if match := POWER.fullmatch(text):
        return Fraction(match[1] or 1) * Fraction(match[2]) ** int(match[3])
    if match := FORTRAN.fullmatch(text):
        return Fraction(match[1]) * Fraction(10) ** int(match[2])
    if is_share and (match := PERCENTAGE.fullmatch(text)):
        return Fraction(match[1]) / 100
    return None


def real_number(text: str, is_share: bool = False) -> float | str:
    """Works out 1/3, 5x10^-3, 1d-3 or a share's 50%. Other text is left to the schema."""
    (word,) = split_numbers(text, is_whole=False, may_be_list=False)
    try:
        size = _exact_value(word.removeprefix("-"), is_share)
        return word if size is None else float(-size if word.startswith("-") else size)
    except (ZeroDivisionError, OverflowError):
        raise KmcEprError(f"'{text}' is not a finite number") from None


def whole_number(text: str) -> float | str:
    (word,) = split_numbers(text, is_whole=True, may_be_list=False)
    if re.fullmatch(r"[1-9]\d{0,2}(\.\d{3})+", word) and not re.fullmatch(r"\d+\.000", word):
        mend = f"write {word.replace('.', '')} if you meant {THOUSANDS}"
        raise KmcEprError(f"'{word}' is not a whole number; {mend}")
    return float(word) if re.fullmatch(r"\d+(\.\d*)?[eE]\+?\d\d?", word) else word


def whole_range(text: str) -> range | None:
    """Reads a range such as 1-10 or 1..10, which has both its ends."""
    if re.search(r":|^range|^(\.\.\.|…)$", text):  # languages disagree on where these end
        raise KmcEprError("write a range as first-last, such as 1-10; it includes both ends")
    if not (match := RANGE.fullmatch(text.strip())):
        return None
    first, last = map(int, match.groups())
    if last < first:
        raise KmcEprError(f"'{text}' runs backwards; write the lower end first")
    return range(first, last + 1)
