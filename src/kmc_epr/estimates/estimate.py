"""A number with its 95% interval, and what kind of number it is."""

from dataclasses import dataclass, replace
from enum import StrEnum, auto
from math import nan
from typing import Self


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
