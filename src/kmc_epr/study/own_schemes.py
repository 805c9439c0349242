"""The value types of `schemes` and `sweep.scheme`: a study's own schedules, and their names."""

import re
from collections.abc import Mapping
from contextlib import suppress
from fractions import Fraction
from typing import Annotated, Any

from pydantic import AfterValidator, BeforeValidator, Field, FiniteFloat

from kmc_epr.lattice.schemes import SCHEMES, SERIAL, Window, find_fault, scheme_named
from kmc_epr.study.values import SHARE, WHOLE, Several, as_words, is_list, plain_word

OUR_SCHEMES = (*SCHEMES, SERIAL.name)
MOST_COLOURS, MOST_WINDOWS = 8, 64
EXAMPLE = "such as `uneven: [[0, 0.25], [1, 1], [0, 0.75]]`"


def _as_names(value: Any) -> list[str]:
    """Ours may be spelt in any way. The study's validator knows whether the others exist."""
    words = [str(word).strip() for word in as_words(value, OUR_SCHEMES)]
    return [plain_word(word) if plain_word(word) in OUR_SCHEMES else word for word in words]


def _check_form(schemes: Any) -> Any:
    if not isinstance(schemes, Mapping):
        raise ValueError(f"give each a name and its windows, {EXAMPLE}; sweep.scheme chooses")
    for name, windows in schemes.items():
        if plain_word(name) in OUR_SCHEMES:
            raise ValueError(f"'{name}' is one of ours; give yours another name")
        if not re.fullmatch(r"[A-Za-z][\w-]{0,39}", str(name), re.ASCII):  # it names stores
            raise ValueError(f"'{name}' cannot be a name; use up to 40 letters, digits, _ and -")
        if not is_list(windows) or not all(is_list(pair) and len(pair) == 2 for pair in windows):
            raise ValueError(f"each window of '{name}' is a colour and its share of Δt, {EXAMPLE}")
    return schemes


def _from_fraction(share: Any) -> Any:
    """Three shares of 1/3 add up to 1, and no decimals do."""
    if isinstance(share, str) and "/" in share:
        with suppress(ValueError, ZeroDivisionError, OverflowError):
            return float(Fraction(share))
    return share


def _check_shares(windows: list[Window]) -> list[Window]:
    colours = 1 + max(colour for colour, _ in windows)
    if fault := find_fault(scheme_named("", tuple(windows)), colours):
        raise ValueError(f"{fault}; each colour's shares must add up to 1")
    return windows


Colour = Annotated[int, Field(ge=0, lt=MOST_COLOURS), WHOLE]
ShareOfStep = Annotated[FiniteFloat, Field(gt=0, le=1), SHARE, BeforeValidator(_from_fraction)]
Schedule = Annotated[
    list[tuple[Colour, ShareOfStep]],
    Field(min_length=1, max_length=MOST_WINDOWS),
    AfterValidator(_check_shares),
]
OwnSchemes = Annotated[dict[str, Schedule], BeforeValidator(_check_form)]
SchemeNames = Annotated[Several[str], BeforeValidator(_as_names), Field(examples=[OUR_SCHEMES])]
