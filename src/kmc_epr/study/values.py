"""The value types of the schema, which take the spellings that people use."""

import re
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Annotated, Any

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field

from kmc_epr.base import limits
from kmc_epr.base.errors import suggestion
from kmc_epr.estimates.limit import Limit
from kmc_epr.study.spelling import real_number, split_numbers, whole_number, whole_range

IS_PERIODIC = {
    **dict.fromkeys(("true", "yes", "on", "1", "p", "periodic"), True),
    **dict.fromkeys(("false", "no", "off", "0", "n", "open"), False),
}


def is_list(value: Any) -> bool:
    return isinstance(value, Iterable) and not isinstance(value, str | bytes | Mapping)


def _as_list(value: Any) -> list[Any]:
    return list(value) if is_list(value) else [value]


def as_words(value: Any, choices: tuple[str, ...]) -> list[Any]:
    """A list, or text such as `lie, strang`. Spaces part only what are choices by themselves."""
    if not isinstance(value, str):
        return _as_list(value)
    words = re.split(r"[,;\s]+", value.strip())
    return words if set(map(_plain_word, words)) <= set(choices) else re.split("[,;]", value)


def as_numbers(value: Any, is_whole: bool = False) -> list[Any]:
    """A list, or text such as `1, 2`. To YAML, `[1 2]` is a list of one such text."""
    items = _as_list(value)
    is_text = len(items) == 1 and isinstance(items[0], str)
    return split_numbers(items[0], is_whole) if is_text else items


as_whole_numbers = partial(as_numbers, is_whole=True)


def as_seeds(value: Any) -> list[Any]:
    """Whole numbers, and ranges of them."""
    seeds: list[Any] = []
    for item in [value] if isinstance(value, range) else as_whole_numbers(value):
        span = whole_range(item) if isinstance(item, str) else item
        if not isinstance(span, range):
            seeds.append(item)
        elif span[max(limits.JOBS - len(seeds), 0) :]:
            raise ValueError(f"so many seeds are past the limit of {limits.JOBS:,} jobs")
        else:
            seeds += span
    return seeds


def _distinct(values: list[Any]) -> list[Any]:
    return list(dict.fromkeys(values))


def _single(value: Any) -> Any:
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, bool):
        raise ValueError(f"{value} is not a number")
    if isinstance(value, list):
        raise ValueError("give a single value here, not a list")
    return value


def _number(value: Any, is_share: bool = False) -> Any:
    value = _single(value)
    return real_number(value, is_share) if isinstance(value, str) else value


def _whole_number(value: Any) -> Any:
    value = _single(value)
    return whole_number(value) if isinstance(value, str) else value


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
    return re.split("[x×*]", value, flags=re.I) if isinstance(value, str) else _as_list(value)


def _sides(value: Any) -> Any:
    """Also those of text such as `16, 8` or `(16, 8)`."""
    if not isinstance(value, str):
        return value
    text = value.strip()
    text = text[1:-1] if text.startswith("(") and text.endswith(")") else text
    # 100,100 could be one number, but not as a lattice's size.
    if len(equal_sides := re.split("[, ]", text)) > 1 and len(set(equal_sides)) == 1:
        return equal_sides
    return sides if len(sides := as_whole_numbers(text)) > 1 else sides[0]


def as_shapes(value: Any) -> list[Any]:
    """One shape or several, each a list of sides or text such as 100x100."""
    items = [_sides(item) for item in _as_list(_sides(value))]
    if any(is_list(item) or len(_by_axis(item)) > 1 for item in items):
        return items
    if len(items) > 3:
        raise ValueError("give at most 3 sides; a sweep of sizes is written [16x16, 32x32]")
    return [items]


def as_boundaries(value: Any) -> list[bool]:
    """Whether each axis is periodic. SPPARKS's `n p p` is understood too."""
    words = value.replace(",", " ").split() if isinstance(value, str) else _as_list(value)
    for word in words:
        if _plain_word(word) not in IS_PERIODIC:
            raise ValueError(f"'{word}' is not known; use true or false, or a list of them")
    return [IS_PERIODIC[_plain_word(word)] for word in words]


def several(item: Any, convert: Callable[[Any], list[Any]], least: int = 1) -> Any:
    """A list without repeats; a single value counts as a list of one."""
    return Annotated[
        list[item],
        Field(min_length=least),
        BeforeValidator(convert),
        AfterValidator(_distinct),
    ]


Number = Annotated[float, Field(allow_inf_nan=False), BeforeValidator(_number)]
Positive = Annotated[float, Field(allow_inf_nan=False, gt=0), BeforeValidator(_number)]
Duration = Annotated[float, Field(allow_inf_nan=False, ge=0), BeforeValidator(_number)]
WholeNumber = Annotated[int, BeforeValidator(_whole_number)]


def _limit(value: Any) -> str:
    Limit.parse(str(value))
    return str(value)


BiasLimit = Annotated[str, BeforeValidator(_limit)]


def share(most: float | None = None) -> Any:
    """It may be written as a percentage."""
    convert = BeforeValidator(partial(_number, is_share=True))
    return Annotated[float, Field(allow_inf_nan=False, ge=0, le=most), convert]


def whole(least: int, most: int | None = None) -> Any:
    return Annotated[int, Field(ge=least, le=most), BeforeValidator(_whole_number)]


def per_axis(item: Any) -> Any:
    """One to three values, as a list or as text such as 16x8."""
    return Annotated[tuple[item, ...], Field(min_length=1, max_length=3), BeforeValidator(_by_axis)]
