"""What a model file is written with: `Model`, and the `Site` that its rate functions receive."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import TypeVar

from kmc_epr.base import limits
from kmc_epr.base.errors import KmcEprError, suggestion

RateFunction = TypeVar("RateFunction", bound=Callable[..., float])


class Detail(IntEnum):
    """How much of its neighbourhood a rate function looks at."""

    NOTHING = 0
    COUNTS = 1
    POSITIONS = 2


class NeedsMoreDetail(BaseException):
    """Restarts tabulation with a finer table. Not an Exception, so no rate function catches it."""


@dataclass(frozen=True)
class Move:
    before: tuple[str, ...]  # one state, or those of the origin and the target
    after: tuple[str, ...]
    rate: Callable[..., float]

    def __str__(self) -> str:
        name = getattr(self.rate, "__name__", "rate")
        return f"'{name}' ({', '.join(self.before)} → {', '.join(self.after)})"


@dataclass(frozen=True)
class Site:
    """A site just before a move."""

    state: str
    becomes: str
    direction: tuple[int, int] | None  # (axis, ±1) towards the other site of a two-site move
    _neighbours: tuple[str, ...]
    _states: tuple[str, ...]
    _detail: Detail

    @property
    def coordination(self) -> int:
        """The number of nearest neighbours."""
        return len(self._neighbours)

    def count(self, state: str) -> int:
        """How many nearest neighbours are in this state, a move's other site included."""
        if state not in self._states:
            raise KmcEprError(f"no state is called {state!r}; {suggestion(state, self._states)}")
        if self._detail < Detail.COUNTS:
            raise NeedsMoreDetail
        return self._neighbours.count(state)

    def neighbour(self, axis: int, step: int) -> str:
        """The state of the nearest neighbour at `step` (−1 or +1) along `axis`."""
        if step not in (-1, 1) or not 0 <= axis < self.coordination // 2:
            raise KmcEprError(f"this lattice has no neighbour at axis {axis}, step {step}")
        if self._detail < Detail.POSITIONS:
            raise NeedsMoreDetail
        return self._neighbours[2 * axis + (step > 0)]

    def __str__(self) -> str:
        if self._detail == Detail.NOTHING:
            return f"{self.state} with any neighbours"
        return f"{self.state} with neighbours ({', '.join(self._neighbours)})"


class Model:
    """States, parameters with their defaults, and moves. The first state counts as empty."""

    def __init__(
        self,
        states: Sequence[str],
        parameters: Mapping[str, float | None] | None = None,
        *,
        positive: Sequence[str] = (),
        non_negative: Sequence[str] = (),
    ) -> None:
        if isinstance(states, str) or not all(isinstance(state, str) for state in states):
            raise KmcEprError("states must be a list of names, such as ['empty', 'occupied']")
        if not 2 <= len(set(states)) == len(states) <= limits.STATES:
            raise KmcEprError(f"a model needs 2 to {limits.STATES} different states, not {states}")
        self._states = tuple(states)
        self._defaults = dict(parameters or {})
        for name, default in self._defaults.items():
            if not str(name).isidentifier() or not isinstance(default, int | float | None):
                raise KmcEprError(f"parameter {name!r} needs a Python name and a numeric default")
        for name in (*positive, *non_negative):
            if name not in self._defaults:
                raise KmcEprError(f"{name!r} is no parameter; {suggestion(name, self._defaults)}")
        self._positive = tuple(positive)
        self._non_negative = tuple(non_negative)
        self._moves: list[Move] = []

    def move(self, before: str, after: str) -> Callable[[RateFunction], RateFunction]:
        """Declare a single-site move; decorates `rate(site, parameters)`."""
        return self._declare((before,), (after,))

    def pair_move(
        self, before: tuple[str, str], after: tuple[str, str]
    ) -> Callable[[RateFunction], RateFunction]:
        """Declare a move of two adjacent sites; decorates `rate(origin, target, parameters)`."""
        if any(isinstance(pair, str) or len(pair) != 2 for pair in (before, after)):
            raise KmcEprError("pair_move takes two pairs of states: (origin, target) before, after")
        return self._declare(tuple(before), tuple(after))

    def _declare(
        self, before: tuple[str, ...], after: tuple[str, ...]
    ) -> Callable[[RateFunction], RateFunction]:
        for state in (*before, *after):
            if state not in self._states:
                raise KmcEprError(
                    f"no state is called {state!r}; {suggestion(state, self._states)}"
                )
        if any(old == new for old, new in zip(before, after, strict=True)):
            raise KmcEprError(
                f"a move must change each of its sites, but {before} → {after} does not; "
                "a site that only catalyses belongs in the rate of a single-site move"
            )

        def register(rate: RateFunction) -> RateFunction:
            self._moves.append(Move(before, after, rate))
            return rate

        return register
