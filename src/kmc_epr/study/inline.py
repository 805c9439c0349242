"""Reads a start that a study in Python gives as an array."""

from collections.abc import Sequence

from kmc_epr.base.arrays import Array
from kmc_epr.base.errors import KmcEprError
from kmc_epr.formats.reading import to_states
from kmc_epr.lattice.geometry import Lattice, shape_label, unpadded


def states_of_array(
    array: Array, lattice: Lattice, count: int, values: Sequence[int] | None
) -> Array:
    """An array numbers the states from 0, as `final_state` does, unless `values` are given."""
    if unpadded(array.shape) != unpadded(lattice.state_shape):
        raise KmcEprError(
            f"run.start: the array has the shape {shape_label(array.shape)}, but a state of this "
            f"lattice has {shape_label(lattice.state_shape)}; give several starts as a list"
        )
    if values and not len(set(values)) == len(values) == count:
        raise KmcEprError(f"run.start_values: give {count} different values, one for each state")
    states, complaint = to_states(array, values or range(count))
    if complaint:  # its words are about files and flags
        allowed = ", ".join(map(str, values)) if values else f"0 to {count - 1}"
        raise KmcEprError(
            f"run.start: the array holds {array.flat[states.argmax()]:g}, but the states are "
            f"{allowed}; run.start_values lists the value of each state"
        )
    return states.reshape(lattice.state_shape)
