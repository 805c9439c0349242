"""A limit on a bias: a share of the serial value, or an amount in the observable's own units."""

from math import inf
from typing import NamedTuple, Self

from kmc_epr.base.errors import KmcEprError

DEFAULT_LIMIT = "1%"


class Limit(NamedTuple):
    size: float
    is_relative: bool

    @classmethod
    def parse(cls, text: str) -> Self:
        number, is_relative = text.strip().removesuffix("%"), text.strip().endswith("%")
        try:
            size = float(number)
        except ValueError:
            size = 0.0
        if not 0 < size < inf:
            raise KmcEprError(
                f"'{text}' is no limit; write a percentage such as 0.5%, or an amount above 0"
            )
        return cls(size / 100 if is_relative else size, is_relative)

    def amount(self, reference: float) -> float:
        return self.size * abs(reference) if self.is_relative else self.size

    def __str__(self) -> str:
        return f"{100 * self.size:.6g}%" if self.is_relative else f"±{self.size:g}"
