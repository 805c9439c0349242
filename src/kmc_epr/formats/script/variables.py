"""A script's variables, as SPPARKS sets them, advances them and fills them in."""

import re
from collections.abc import Mapping, Sequence
from functools import cache
from typing import NamedTuple, Self

from kmc_epr.base.errors import KmcEprError
from kmc_epr.formats.script.commands import QUOTED, Command, NotSet
from kmc_epr.formats.script.formulas import evaluate

UNKNOWN = "*"  # stands for a value that the script alone cannot tell, such as the `time`
LONGEST_LINE = 2**16


class _Variable(NamedTuple):
    values: Sequence[object]  # the present one, and those that `next` will give
    command: Command | None = None  # None if it is from the command line

    @property
    def style(self) -> str:
        return self.command.word(1) if self.command else "index"


class Variables:
    def __init__(self, given: Mapping[str, str]) -> None:
        """`given` are those of the command line."""
        self._set = {name: _Variable([value]) for name, value in given.items()}

    def copy(self) -> Self:
        other = type(self)({})
        other._set = dict(self._set)
        return other

    def define(self, command: Command) -> None:
        """Only `equal` replaces an earlier value, and only one of its own style."""
        name, style, earlier = command.word(0), command.word(1), self._set.get(command.word(0))
        if earlier and style == "equal" and earlier.style != "equal":
            origin = f"`{earlier.style}` has" if earlier.command else "--var has"
            raise command.refusal(
                f"SPPARKS stops here, since {origin} set this variable. To set it from outside, "
                "give it the style `index`"
            )
        if style == "equal" or not earlier:
            is_counted = style in ("loop", "uloop") and command.word(2).isdecimal()
            values = range(1, command.whole(2) + 1) if is_counted else command.arguments[2:]
            self._set[name] = _Variable(values or [command.word(2)], command)

    def advance(self, command: Command) -> bool:
        """Takes a `next` command, and tells whether a variable has run out."""
        has_run_out = False
        for name in command.arguments:
            if not (variable := self._set.pop(name, None)):
                raise command.refusal(f"the variable {name!r} is not set")
            if rest := variable.values[1:]:
                self._set[name] = variable._replace(values=rest)
            has_run_out |= not rest
        return has_run_out

    def _value(self, name: str, place: Command) -> str:
        begun = set()  # one that is finished comes from the cache

        @cache
        def text_of(name: str) -> str:
            if name in begun:
                raise place.refusal(f"the variable {name!r} is defined by itself")
            begun.add(name)
            if not (variable := self._set.get(name)):
                problem = f"the variable {name!r} is not set; give it with --var"
                raise place.refusal(problem, NotSet)
            if (definition := variable.command) and variable.style == "equal":
                definition.ends_at(3)
                try:
                    value = evaluate(definition.word(2), lambda other: float(text_of(other)))
                    return f"{value:.10g}"
                except KmcEprError:
                    raise
                except (ValueError, ArithmeticError) as error:
                    raise definition.refusal(f"cannot work out its formula: {error}") from error
            is_shared_out = variable.style in ("world", "universe", "uloop")
            if definition and is_shared_out and len(variable.values) > 1:
                problem = "it makes several runs; choose one value with --var"
                raise definition.refusal(problem, NotSet)
            return str(variable.values[0])

        try:
            return text_of(name)
        except RecursionError:
            problem = f"the formula of the variable {name!r} is nested too deeply"
            raise place.refusal(problem) from None

    def filled_in(self, text: str, place: Command) -> tuple[str, KmcEprError | None]:
        """Returns the text with its variables' values, and the reason if one is UNKNOWN."""
        faults = []

        def value(match: re.Match[str]) -> str:
            try:
                return match[1] or self._value(match[2] or match[3], place)
            except KmcEprError as error:
                faults.append(error)
                return UNKNOWN

        text = re.sub(rf"({QUOTED})|\$\{{([^}}]+)\}}|\$(\S)", value, text)
        if len(text) > LONGEST_LINE:
            raise place.refusal("the line is too long")
        return text, next(iter(faults), None)
