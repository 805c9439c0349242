"""The value types of the schema, which take the spellings that people use."""

import re
from collections.abc import Callable, Iterable, Mapping
from typing import Annotated, Any

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field

from kmc_epr.base.errors import suggestion
from kmc_epr.estimates.limit import Limit

IS_PERIODIC = {
    **dict.fromkeys(("true", "yes", "1", "p", "periodic"), True),
    **dict.fromkeys(("false", "no", "0", "n", "open"), False),
}


def is_list(value: Any) -> bool:
    return isinstance(value, Iterable) and not isinstance(value, str | bytes | Mapping)


def _as_list(value: Any) -> list[Any]:
    return list(value) if is_list(value) else [value]


def _distinct(values: list[Any]) -> list[Any]:
    return list(dict.fromkeys(values))


def _number(value: Any) -> Any:
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, bool):
        raise ValueError(f"{value} is not a number")
    if isinstance(value, str):
        value = value.strip().replace("−", "-")
        if re.fullmatch(r"[-+]?\d+,\d+([eE][-+]?\d+)?", value):
            raise ValueError(f"'{value}' has a decimal comma; write {value.replace(',', '.')}")
        if "," in value:
            raise ValueError(f"'{value}' is not a number; a list needs brackets: [{value}]")
    return value


def _whole_number(value: Any) -> Any:
    value = _number(value)
    is_scientific = isinstance(value, str) and re.fullmatch(r"\d+\.?\d*[eE]\+?\d\d?", value)
    return float(value) if is_scientific else value


def _plain_word(value: Any) -> str:
    return re.sub(r"[-\s]+", "_", str(value).strip().lower())


def one_of(choices: tuple[str, ...], **aliases: str) -> BeforeValidator:
    meanings = aliases | {choice: choice for choice in choices}
    by_plain_word = {_plain_word(word): meaning for word, meaning in meanings.items()}

    def choose(value: Any) -> str:
        if _plain_word(value) not in by_plain_word:
            raise ValueError(f"'{value}' is not known; {suggestion(value, choices)}")
        return by_plain_word[_plain_word(value)]

    return BeforeValidator(choose)


def _by_axis(value: Any) -> list[Any]:
    return re.split("[x×]", value, flags=re.I) if isinstance(value, str) else _as_list(value)


def as_shapes(value: Any) -> list[Any]:
    """One shape or several, each a list of sides or text such as 100x100."""
    items = _as_list(value)
    return items if any(is_list(item) or len(_by_axis(item)) > 1 for item in items) else [items]


def as_boundaries(value: Any) -> list[bool]:
    """Whether each axis is periodic. SPPARKS's `n p p` is understood too."""
    words = value.split() if isinstance(value, str) else _as_list(value)
    for word in words:
        if _plain_word(word) not in IS_PERIODIC:
            raise ValueError(f"'{word}' is not known; use true or false, or a list of them")
    return [IS_PERIODIC[_plain_word(word)] for word in words]


def several(item: Any, least: int = 1, convert: Callable[[Any], list[Any]] = _as_list) -> Any:
    """A list without repeats; a single value counts as a list of one."""
    return Annotated[
        list[item],
        Field(min_length=least),
        BeforeValidator(convert),
        AfterValidator(_distinct),
    ]


Number = Annotated[float, Field(allow_inf_nan=False), BeforeValidator(_number)]
Positive = Annotated[float, Field(allow_inf_nan=False, gt=0), BeforeValidator(_number)]
WholeNumber = Annotated[int, BeforeValidator(_whole_number)]


def _limit(value: Any) -> str:
    Limit.parse(str(value))
    return str(value)


BiasLimit = Annotated[str, BeforeValidator(_limit)]


def bounded(least: float, most: float | None = None) -> Any:
    return Annotated[float, Field(allow_inf_nan=False, ge=least, le=most), BeforeValidator(_number)]


def whole(least: int, most: int | None = None) -> Any:
    return Annotated[int, Field(ge=least, le=most), BeforeValidator(_whole_number)]


def per_axis(item: Any) -> Any:
    """One to three values, as a list or as text such as 16x8."""
    return Annotated[tuple[item, ...], Field(min_length=1, max_length=3), BeforeValidator(_by_axis)]
