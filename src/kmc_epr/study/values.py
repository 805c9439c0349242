"""The value types of the schema, which take the spellings that people use."""

import re
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Annotated, Any, Literal, TypeVar

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field, FiniteFloat, GetPydanticSchema

from kmc_epr.base import limits
from kmc_epr.base.errors import suggestion
from kmc_epr.study.spelling import real_number, split_numbers, whole_number, whole_range

IS_PERIODIC = {
    **dict.fromkeys(("true", "yes", "on", "1", "p", "periodic"), True),
    **dict.fromkeys(("false", "no", "off", "0", "n", "open"), False),
}

Item = TypeVar("Item")


def is_list(value: Any) -> bool:
    return isinstance(value, Iterable) and not isinstance(value, str | bytes | Mapping)


def _as_list(value: Any) -> list[Any]:
    return list(value) if is_list(value) else [value]


def plain_word(value: Any) -> str:
    return re.sub(r"[-\s]+", "_", str(value).strip().lower())


def as_words(value: Any, choices: tuple[str, ...]) -> list[Any]:
    """Takes a list, or text such as `lie, strang`. Spaces part only what are choices alone."""
    if not isinstance(value, str):
        return _as_list(value)
    words = re.split(r"[,;\s]+", value.strip())
    return words if set(map(plain_word, words)) <= set(choices) else re.split("[,;]", value)


def as_numbers(value: Any, is_whole: bool = False) -> list[Any]:
    """Takes a list, or text such as `1, 2`. To YAML, `[1 2]` is a list of one such text."""
    items = _as_list(value)
    is_text = len(items) == 1 and isinstance(items[0], str)
    return split_numbers(items[0], is_whole) if is_text else items


as_whole_numbers = partial(as_numbers, is_whole=True)


def _as_seeds(value: Any) -> list[Any]:
    """Takes whole numbers, and ranges of them."""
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


def _one_number(read_text: Callable[[str], Any], value: Any) -> Any:
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, bool):
        raise ValueError(f"{value} is not a number")
    if isinstance(value, list):
        raise ValueError("give a single value here, not a list")
    return read_text(value) if isinstance(value, str) else value


def _by_axis(value: Any) -> list[Any]:
    return re.split("[x×*]", value, flags=re.I) if isinstance(value, str) else _as_list(value)


def _sides(value: Any) -> Any:
    """Splits text such as `16, 8` or `(16, 8)`, and leaves all else as it is."""
    if not isinstance(value, str):
        return value
    text = value.strip()
    text = text[1:-1] if text.startswith("(") and text.endswith(")") else text
    # 100,100 could be one number, but not as a lattice's size.
    if len(equal_sides := re.split("[, ]", text)) > 1 and len(set(equal_sides)) == 1:
        return equal_sides
    return sides if len(sides := as_whole_numbers(text)) > 1 else sides[0]


def _as_shapes(value: Any) -> list[Any]:
    """Takes one shape or several, each a list of sides or text such as 100x100."""
    items = [_sides(item) for item in _as_list(_sides(value))]
    if any(is_list(item) or len(_by_axis(item)) > 1 for item in items):
        return items
    if len(items) > 3:
        raise ValueError("give at most 3 sides; a sweep of sizes is written [16x16, 32x32]")
    return [items]


def _as_boundaries(value: Any) -> list[bool]:
    """Says whether each axis is periodic. SPPARKS's `n p p` is understood too."""
    words = value.replace(",", " ").split() if isinstance(value, str) else _as_list(value)
    for word in words:
        if plain_word(word) not in IS_PERIODIC:
            raise ValueError(f"'{word}' is not known; use true or false, or a list of them")
    return [IS_PERIODIC[plain_word(word)] for word in words]


# A number's bounds go before these, or the JSON schema would lose them.
REAL = BeforeValidator(partial(_one_number, real_number))
SHARE = BeforeValidator(partial(_one_number, partial(real_number, is_share=True)))
WHOLE = BeforeValidator(partial(_one_number, whole_number))
DISTINCT = AfterValidator(lambda values: list(dict.fromkeys(values)))
FOR_EACH_AXIS = Field(min_length=1, max_length=3)

Positive = Annotated[FiniteFloat, Field(gt=0), REAL]
Several = Annotated[list[Item], Field(min_length=1), DISTINCT]
Numbers = Annotated[Several[Item], BeforeValidator(as_numbers)]
WholeNumbers = Annotated[Several[Item], BeforeValidator(as_whole_numbers)]
Seeds = Annotated[Several[Annotated[int, Field(ge=0, le=2**64), WHOLE]], BeforeValidator(_as_seeds)]
Side = Annotated[int, Field(ge=1), WHOLE]
Sides = Annotated[tuple[Side, ...], FOR_EACH_AXIS, BeforeValidator(_by_axis)]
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
    """Annotates a list of such words."""
    split = BeforeValidator(partial(as_words, choices=choices))
    words = Annotated[
        list[Annotated[str, one_of(choices, **aliases)]], Field(min_length=least), split, DISTINCT
    ]
    return GetPydanticSchema(lambda _, handler: handler.generate_schema(words))
