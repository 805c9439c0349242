"""Numbers, words and lists as people type them. What can be read in two ways is refused."""

import re
from collections.abc import Iterable, Mapping
from fractions import Fraction
from functools import partial
from typing import Annotated, Any, Literal, TypeVar

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field, FiniteFloat, GetPydanticSchema

from kmc_epr.base import limits
from kmc_epr.base.errors import KmcEprError, suggestion

DECIMAL = r"((?:\d+\.?\d*|\.\d+)(?:e[-+]?\d{1,3})?)"
FRACTION = re.compile(rf"{DECIMAL}(?: ?/ ?{DECIMAL})?")
POWER = re.compile(rf"(?:{DECIMAL} ?[x×*·] ?)?(\d+) ?(?:\^|\*\*) ?[({{]?([-+]?\d{{1,3}})[)}}]?")
RANGE = re.compile(r"(\d+) ?(?:[-–]|\.\.) ?(\d+)")
ENDS_IN_THOUSANDS = re.compile(r"(?<![\d.,])[1-9]\d{0,2}([, ]\d{3})+(\.\d+)?$")
SEPARATOR = re.compile(", | ,|;")  # which cannot be part of a number

IS_PERIODIC = {
    **dict.fromkeys(("true", "yes", "on", "1", "p", "periodic"), True),
    **dict.fromkeys(("false", "no", "off", "0", "n", "open"), False),
}

Item = TypeVar("Item")


def is_list(value: Any) -> bool:
    return isinstance(value, Iterable) and not isinstance(value, str | bytes | Mapping)


def as_list(value: Any) -> list[Any]:
    return list(value) if is_list(value) else [value]


def _tidy(text: str) -> str:
    return " ".join(text.replace("−", "-").split())


def _worked_out(text: str) -> float | None:
    """Works out 1e-3, 1d-3, 1/3, 5x10^-3 or 25%, with a single rounding. Other text gives None."""
    size = text.lower().replace("d", "e").removeprefix("-").removesuffix("%").strip()
    scale = Fraction(-1 if text.startswith("-") else 1, 100 if text.endswith("%") else 1)
    try:
        if match := FRACTION.fullmatch(size):
            return float(scale * Fraction(match[1]) / Fraction(match[2] or 1))
        if match := POWER.fullmatch(size):
            return float(scale * Fraction(match[1] or 1) * Fraction(match[2]) ** int(match[3]))
    except (ZeroDivisionError, OverflowError):
        raise KmcEprError(f"'{text}' is not a finite number") from None
    return None


def _with_decimal_comma(word: str) -> float | None:
    """Gives the number that 2,5 or 1.000,5 is to those who write a decimal comma."""
    ungrouped = re.sub(r"^(-?[1-9]\d{0,2})\.(?=\d{3},)", r"\1", word)
    return _worked_out(ungrouped.replace(",", ".")) if re.search(r"\d,\d", word) else None


def _may_be_decimals(word: str) -> bool:
    """Says whether a word such as 1,5,2,5 would repeat a value if it were a list."""
    parts = word.split(",")
    return bool(re.fullmatch(r"-?\d+,\d+(,-?\d+,\d+)+", word)) and len(set(parts)) < len(parts)


def _unclear(word: str, is_whole: bool, may_be_list: bool) -> KmcEprError:
    """Words the refusal of a comma or a space, with what to write for each of its readings."""
    mends = []
    if ENDS_IN_THOUSANDS.search(word):
        mends.append(f"{re.sub('[, ]', '', word)} if you meant thousands")
    if not is_whole and (number := _with_decimal_comma(word)) is not None:
        mends.append(f"{number:.12g} if you meant a decimal comma")
    if may_be_list and not (re.search(r"[, ]0\d", word) or _may_be_decimals(word)):
        mends.append(f"[{re.sub('[, ]', ', ', word)}] if you meant separate values")
    if not mends and may_be_list:
        mends.append("decimals with a point, and a space after each comma of a list")
    return KmcEprError(f"'{word:.60}' is unclear; write {', or '.join(mends) or 'a single value'}")


def check_commas(text: str, is_whole: bool, has_brackets: bool = False) -> None:
    """Refuses a list of numbers in which a comma or a space may also be part of one number."""
    for word in map(str.strip, SEPARATOR.split(_tidy(text))):
        is_padded = re.search(r"\d,0\d", word)
        # [128,128] is plainly two values, and 10 000 plainly one.
        may_be_grouped = ENDS_IN_THOUSANDS.search(word) and not (has_brackets or " 0" in word)
        may_be_decimal = _with_decimal_comma(word) is not None or _may_be_decimals(word)
        if is_padded or may_be_grouped or (may_be_decimal and not is_whole):
            raise _unclear(word, is_whole, may_be_list=True)


def _one_number(value: Any, is_whole: bool = False, is_share: bool = False) -> Any:
    """Reads the forms of a number that pydantic does not know, and leaves the rest to it."""
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, bool):
        raise ValueError(f"{value} is not a number")
    if isinstance(value, list):
        raise ValueError("give a single value here, not a list")
    if not isinstance(value, str):
        return value
    text = _tidy(value)
    if "," in text:
        raise _unclear(text, is_whole, may_be_list=False)
    if ENDS_IN_THOUSANDS.match(text.removeprefix("-")):
        text = text.replace(" ", "")
    if is_whole:  # no formulas: as a shape, 5x10^3 could be two sides
        return float(text) if re.fullmatch(r"[\d.]+[eE]\+?\d+", text) else text
    if re.fullmatch(f"-?{DECIMAL}", text) or (text.endswith("%") and not is_share):
        return text
    number = _worked_out(text)
    return text if number is None else number


def as_numbers(value: Any, is_whole: bool = False) -> list[Any]:
    """Takes a list of numbers, with or without its brackets."""
    items = as_list(value)
    for item in items:
        if isinstance(item, str):
            check_commas(item, is_whole)
    return re.split("[,;]", value) if isinstance(value, str) else items


as_whole_numbers = partial(as_numbers, is_whole=True)


def _as_seeds(value: Any) -> list[Any]:
    """Takes whole numbers, and ranges such as 1-10, which have both their ends."""
    seeds: list[Any] = []
    for item in [value] if isinstance(value, range) else as_whole_numbers(value):
        if isinstance(item, str) and ":" in item:  # languages disagree on where 1:10 ends
            raise ValueError("write a range as first-last, such as 1-10; it includes both ends")
        if isinstance(item, str) and (ends := RANGE.fullmatch(item.strip())):
            if int(ends[1]) > int(ends[2]):
                raise ValueError(f"'{item}' runs backwards; write the lower end first")
            item = range(int(ends[1]), int(ends[2]) + 1)
        seeds += item[: limits.JOBS + 1] if isinstance(item, range) else [item]
        if len(seeds) > limits.JOBS:
            raise ValueError(f"so many seeds are past the limit of {limits.JOBS:,} jobs")
    return seeds


def _by_axis(value: Any) -> list[Any]:
    return re.split("[xX×*]", value) if isinstance(value, str) else as_whole_numbers(value)


def _as_shapes(value: Any) -> list[Any]:
    """Takes one shape or several, each a list of sides or text such as 100x100."""
    items = as_whole_numbers(value)
    if any(is_list(item) or len(_by_axis(item)) > 1 for item in items):
        return items
    if len(items) > 3:
        raise ValueError("give at most 3 sides; a sweep of sizes is written [16x16, 32x32]")
    return [items]


def plain_word(value: Any) -> str:
    return re.sub(r"[-\s]+", "_", str(value).strip().lower())


def as_words(value: Any) -> list[Any]:
    """Takes a list of words, with or without its brackets."""
    return re.split(r"\s*[,;]\s*", value.strip()) if isinstance(value, str) else as_list(value)


def _as_boundaries(value: Any) -> list[bool]:
    """Says whether each axis is periodic. SPPARKS's `n p p` is understood too."""
    words = value.replace(",", " ").split() if isinstance(value, str) else as_list(value)
    for word in words:
        if plain_word(word) not in IS_PERIODIC:
            raise ValueError(f"'{word}' is not known; use true or false, or a list of them")
    return [IS_PERIODIC[plain_word(word)] for word in words]


# A number's bounds go before these, or the JSON schema would lose them.
REAL = BeforeValidator(_one_number)
SHARE = BeforeValidator(partial(_one_number, is_share=True))
WHOLE = BeforeValidator(partial(_one_number, is_whole=True))
DISTINCT = AfterValidator(lambda values: list(dict.fromkeys(values)))
FOR_EACH_AXIS = Field(min_length=1, max_length=3)

Positive = Annotated[FiniteFloat, Field(gt=0), REAL]
NonNegative = Annotated[FiniteFloat, Field(ge=0), REAL]
Share = Annotated[FiniteFloat, Field(ge=0), SHARE]
Count = Annotated[int, Field(ge=1), WHOLE]
Several = Annotated[list[Item], Field(min_length=1), DISTINCT]
Numbers = Annotated[Several[Item], BeforeValidator(as_numbers)]
WholeNumbers = Annotated[Several[Item], BeforeValidator(as_whole_numbers)]
Names = Annotated[Several[str], BeforeValidator(as_list)]  # a name may hold a comma
Seeds = Annotated[Several[Annotated[int, Field(ge=0, le=2**64), WHOLE]], BeforeValidator(_as_seeds)]
Sides = Annotated[tuple[Count, ...], FOR_EACH_AXIS, BeforeValidator(_by_axis)]
Shapes = Annotated[Several[Sides], BeforeValidator(_as_shapes)]
Boundaries = Annotated[list[bool], FOR_EACH_AXIS, BeforeValidator(_as_boundaries)]


def one_of(choices: tuple[str, ...], **aliases: str) -> BeforeValidator:
    """Annotates a word that must be one of the choices, or stand for one."""
    meanings = aliases | {choice: choice for choice in choices}
    by_word = {plain_word(word): meaning for word, meaning in meanings.items()}

    def choose(value: Any) -> str:
        if plain_word(value) not in by_word:
            raise ValueError(f"'{value}' is not known; {suggestion(value, choices)}")
        return by_word[plain_word(value)]

    return BeforeValidator(choose, json_schema_input_type=Literal[choices])


def some_of(choices: tuple[str, ...], *, least: int = 1, **aliases: str) -> GetPydanticSchema:
    """Annotates a list of words, each of which is one of the choices."""
    word = Annotated[str, one_of(choices, **aliases)]
    words = Annotated[list[word], Field(min_length=least), BeforeValidator(as_words), DISTINCT]
    return GetPydanticSchema(lambda _, handler: handler.generate_schema(words))
