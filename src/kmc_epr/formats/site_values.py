"""Turns the values in a file into a model's states."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from kmc_epr.base import limits
from kmc_epr.base.arrays import Array
from kmc_epr.base.errors import KmcEprError


@dataclass(frozen=True)
class StateValues:
    """What a reader knows of the model's states."""

    number: int
    given: Sequence[int] | None = None  # the file's value for each
    are_alike: bool = False  # so it does not matter which is which

    def __post_init__(self) -> None:
        if self.given and not len(set(self.given)) == len(self.given) == self.number:
            raise KmcEprError(
                f"the model has {self.number} states, so it needs {self.number} different site "
                f"values, not {list(self.given)}"
            )


def to_states(values: Array, known: Sequence[int]) -> tuple[Array, str | None]:
    """Each value's state, one past the last if unknown, and the complaint about the first such."""
    states = np.full(values.shape, len(known), np.min_scalar_type(len(known)))
    if isinstance(known, range) and len(known) > limits.STATES:
        is_known = (values >= known.start) & (values < known.stop) & (values % 1 == 0)
        states[is_known] = values[is_known] - known.start
        allowed = f"in {known.start} to {known.stop - 1}; is model.states right?"
    else:
        for state, value in enumerate(known):
            states[values == value] = state
        allowed = (
            f"one of {', '.join(map(str, known))}; list the value of each state with --values "
            "(analyze) or run.start_values"
        )
    if states.max() < len(known):
        return states, None
    return states, f"site value {values.flat[states.argmax()]:.10g} is not {allowed}"
