"""An estimate with its interval and status, and the limits that one is held to."""

from dataclasses import dataclass, replace
from enum import StrEnum, auto
from math import inf, nan
from typing import Any, NamedTuple, Self

from kmc_epr.base.errors import KmcEprError

DEFAULT_LIMIT = "1%"
DEFAULT_PER_EVENT = 5e-5  # what an error of 1% in every rate costs


class Status(StrEnum):
    FINITE = auto()
    ZERO = auto()  # proved by a symmetry, never inferred from a run
    INFINITE = auto()
    UNOBSERVED = auto()  # the run saw nothing that would tell its size
    UNDEFINED = auto()  # the method has no value here


# Flags: what may be wrong with a sampled estimate, or why there is none.
NOT_EQUILIBRATED, TOO_SHORT, OUT_OF_REACH = "not equilibrated", "too short", "out of reach"
NOT_CONVERGED, REFUSED, NO_DATA = "not converged", "refused", "no data"


@dataclass(frozen=True)
class Estimate:
    value: float
    ci_low: float
    ci_high: float
    ess: float = nan
    r_hat: float = nan
    flag: str = ""
    status: Status = Status.FINITE

    @classmethod
    def certain(cls, value: float) -> Self:
        return cls(value, value, value)

    @property
    def has_no_spread(self) -> bool:
        return self.ci_low == self.ci_high

    def times(self, factor: float) -> Self:
        low, high = self.ci_low * factor, self.ci_high * factor
        return replace(self, value=self.value * factor, ci_low=low, ci_high=high)

    def not_negative(self) -> Self:
        return replace(self, ci_low=max(self.ci_low, 0.0))


class Limit(NamedTuple):
    """On a bias: a share of the serial value, or an amount in the observable's own units."""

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

    def amount(self, reference: Any) -> Any:
        """In the observable's own units, for one serial value or an array of them."""
        return self.size * abs(reference) if self.is_relative else self.size

    def __str__(self) -> str:
        return f"{100 * self.size:.6g}%" if self.is_relative else f"±{self.size:g}"


class RateLimit(NamedTuple):
    """On an entropy rate: per move of the unsplit process, or else per site and unit time."""

    size: float
    is_per_event: bool

    def per_site(self, move_rate: float) -> float:
        """Per site and unit time, where the unsplit process makes so many moves in those."""
        return self.size * move_rate if self.is_per_event else self.size

    @property
    def unit(self) -> str:
        return "per move" if self.is_per_event else "per site and unit time"
