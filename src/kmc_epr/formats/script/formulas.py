"""The formulas of `variable NAME equal`. As in SPPARKS, a sign binds tighter than a power."""

import math
import operator
import re
from collections import deque
from collections.abc import Callable


def _power(base: float, exponent: float) -> float:
    if exponent == 0:
        raise ValueError("SPPARKS stops at a power of 0")
    return math.pow(base, exponent)


OPERATORS: tuple[dict[str, Callable[[float, float], float]], ...] = (  # the loosest first
    {"+": operator.add, "-": operator.sub},
    {"*": operator.mul, "/": operator.truediv},
    {"^": _power},
)
FUNCTIONS: dict[str, Callable[[float], float]] = {
    **{
        name: getattr(math, name)
        for name in ("sqrt", "exp", "sin", "cos", "tan", "asin", "acos", "atan", "ceil", "floor")
    },
    "ln": math.log,
    "log": math.log10,
    "round": lambda x: math.floor(x + 0.5),
}
NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"


class _Reader:
    def __init__(self, formula: str, variable: Callable[[str], float]) -> None:
        self._words = deque([*re.findall(rf"{NUMBER}|\w+|\S", formula), "the end"])
        self._variable = variable

    def expect(self, word: str) -> None:
        if (found := self._words.popleft()) != word:
            raise ValueError(f"expected {word}, found {found}")

    def expression(self, level: int = 0) -> float:
        if level == len(OPERATORS):
            return self._operand()
        value = self.expression(level + 1)
        while self._words[0] in OPERATORS[level]:
            value = OPERATORS[level][self._words.popleft()](value, self.expression(level + 1))
        return value

    def _bracket(self) -> float:
        value = self.expression()
        self.expect(")")
        return value

    def _operand(self) -> float:
        word = self._words.popleft()
        if word == "-":
            return -self._operand()
        if word == "(":
            return self._bracket()
        if word in FUNCTIONS:
            self.expect("(")
            return float(FUNCTIONS[word](self._bracket()))
        if word.startswith("v_"):
            return self._variable(word.removeprefix("v_"))
        if re.fullmatch(NUMBER, word):
            return float(word)
        if word == "PI":  # its parser takes only names that begin in lower case
            raise ValueError("SPPARKS stops at PI, although its manual has it; write acos(-1)")
        raise ValueError(f"{word} has no value that the script alone can tell")


def evaluate(formula: str, variable: Callable[[str], float]) -> float:
    """A formula without a value raises ValueError or ArithmeticError."""
    reader = _Reader(formula, variable)
    value = reader.expression()
    reader.expect("the end")
    return value
