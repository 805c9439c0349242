"""Marks a function of the user's as an observable."""

from collections.abc import Callable
from typing import Any, TypeVar

from kmc_epr.base.errors import KmcEprError

Marked = TypeVar("Marked", bound=Callable[..., Any])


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
