"""What a model file is written with: `Model`, and the moves that it declares."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

from kmc_epr.base import limits
from kmc_epr.base.errors import KmcEprError, suggestion
from kmc_epr.lattice.site_types import SiteTypes

RateFunction = TypeVar("RateFunction", bound=Callable[..., float])

Marked = TypeVar("Marked", bound=Callable[..., Any])


@dataclass(frozen=True, eq=False)
class DeclaredMove:
    before: tuple[str, ...]  # one state, or those of the origin and the target
    after: tuple[str, ...]
    rate: Callable[..., float]

    @property
    def name(self) -> str:
        return getattr(self.rate, "__name__", "rate")

    def __str__(self) -> str:
        return f"'{self.name}' ({', '.join(self.before)} → {', '.join(self.after)})"


class Model:
    """A lattice model: its states, its parameters and its moves. It runs on any lattice.

    Args:
        states: The names of 2 to 8 states. The first counts as empty.
        parameters: Each parameter's default, which a study may change or sweep.
        positive: The parameters that must be above 0.
        non_negative: Those that must be 0 or more.
        site_types: A pattern of names over the unit cells, axis 0 outermost, which is tiled over
            the lattice and read as `site.type`. A further level may name a unit cell's sites.

    Raises:
        KmcEprError: If a state, a parameter or the pattern is ill-formed.
    """

    def __init__(
        self,
        states: Sequence[str],
        parameters: Mapping[str, float | None] | None = None,
        *,
        positive: Sequence[str] = (),
        non_negative: Sequence[str] = (),
        site_types: Sequence[Any] | None = None,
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
        self._site_types = None if site_types is None else SiteTypes.from_lists(site_types)
        self._moves: list[DeclaredMove] = []

    def move(self, before: str, after: str) -> Callable[[RateFunction], RateFunction]:
        """Declare a move of one site.

        Args:
            before: The site's state before the move.
            after: Its state afterwards.

        Returns:
            A decorator for `rate(site, parameters)`, which returns the move's rate at a `Site`.
        """
        return self._declare((before,), (after,))

    def pair_move(
        self, before: tuple[str, str], after: tuple[str, str]
    ) -> Callable[[RateFunction], RateFunction]:
        """Declare a move of two adjacent sites, tried from each site towards each neighbour.

        Args:
            before: The states of the origin and the target before the move.
            after: Their states afterwards. Both must change.

        Returns:
            A decorator for `rate(origin, target, parameters)`, which returns the move's rate.
        """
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
            self._moves.append(DeclaredMove(before, after, rate))
            return rate

        return register


def observable(function: Marked) -> Marked:
    """Mark `function(states) -> float` as a quantity to measure, under the function's name.

    `states` is a read-only array of integers, shaped like one chain's `final_state`. A study
    finds the function in its `observables.file`, or in Python among its `observables`.
    """
    try:
        vars(function)["is_kmc_epr_observable"] = True
    except TypeError:
        raise KmcEprError("@kmc_epr.observable goes directly above a `def`") from None
    return function


def is_marked(value: object) -> bool:
    return getattr(value, "is_kmc_epr_observable", None) is True
