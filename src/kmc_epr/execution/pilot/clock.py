"""The pilot's stopwatch."""

import time
from typing import Self

from numba.core import event

COMPILING = "numba:compiler_lock"  # held while a kernel is compiled, or loaded from the cache


class Clock(event.Listener):
    """Counts this thread's processor time, so other programs do not slow it, less compiling."""

    def __enter__(self) -> Self:
        self._zero, self._depth = time.thread_time(), 0
        event.register(COMPILING, self)
        return self

    def __exit__(self, *exception: object) -> None:
        event.unregister(COMPILING, self)

    def on_start(self, _: event.Event) -> None:
        if not self._depth:
            self._paused_at = time.thread_time()
        self._depth += 1

    def on_end(self, _: event.Event) -> None:
        self._depth -= 1
        if not self._depth:
            self._zero += time.thread_time() - self._paused_at

    def now(self) -> float:
        return time.thread_time() - self._zero
