"""The value types of the schema, which take the spellings that people use."""

import re
from collections.abc import Callable, Iterable, Mapping
from typing import Annotated, Any

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field

from kmc_epr.base.errors import suggestion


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


def one_of(choices: Iterable[str], **aliases: str) -> BeforeValidator:
    def choose(value: Any) -> str:
        word = re.sub(r"[-\s]+", "_", str(value).strip().lower())
        word = aliases.get(word, word)
        if word not in choices:
            raise ValueError(f"'{value}' is not known; {suggestion(value, choices)}")
        return word

    return BeforeValidator(choose)


def as_shapes(value: Any) -> list[Any]:
    """One shape or several, each a list of sides or text such as 100x100."""

    def is_whole_shape(item: Any) -> bool:
        return is_list(item) or (isinstance(item, str) and bool(re.search("[x×]", item)))

    def sides(shape: Any) -> list[Any]:
        return re.split("[x×]", shape) if isinstance(shape, str) else _as_list(shape)

    items = _as_list(value)
    return [sides(item) for item in items] if any(map(is_whole_shape, items)) else [items]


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


def bounded(least: float, most: float | None = None) -> Any:
    return Annotated[float, Field(allow_inf_nan=False, ge=least, le=most), BeforeValidator(_number)]


def whole(least: int, most: int | None = None) -> Any:
    return Annotated[int, Field(ge=least, le=most), BeforeValidator(_whole_number)]
