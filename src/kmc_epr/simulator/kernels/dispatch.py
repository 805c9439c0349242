"""Methods for the NamedTuples of kernels, which Numba does not allow to have any.

    @polymorphic
    def attempt(moves, frame): ...

    @attempt.serves(TabledMoves)
    def _attempt_tabled(moves, frame): ...

The choice is made when the calling kernel is compiled, so it costs nothing when that runs. Put an
implementation in its NamedTuple's module, or in one that is imported before the kernel is called.
"""

from collections.abc import Callable
from typing import Any, ParamSpec, Protocol, TypeVar, cast

from numba.extending import overload

from kmc_epr.simulator.kernels.jit import OPTIONS, SPEED_OPTIONS, Function, helper

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result", covariant=True)


class Polymorphic(Protocol[Arguments, Result]):
    def __call__(self, *arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result: ...

    def serves(self, kind: type) -> Callable[[Function], Function]:
        """Like `helper`, and makes the function the implementation for this NamedTuple."""


def polymorphic(stub: Callable[Arguments, Result]) -> Polymorphic[Arguments, Result]:
    """A helper whose code depends on the class of its first argument, which is a NamedTuple."""
    implementations: dict[type, Any] = {}

    @overload(stub, jit_options=OPTIONS | SPEED_OPTIONS | {"forceinline": True}, strict=False)
    def choose(first: Any, *others: Any) -> Any:
        return implementations[first.instance_class]

    def serves(kind: type) -> Callable[[Function], Function]:
        def register(function: Function) -> Function:
            implementations[kind] = function
            return helper(function)

        return register

    vars(stub)["serves"] = serves
    return cast(Polymorphic[Arguments, Result], stub)
