"""Keeps evenly spaced frames of a stream of any length, in bounded memory."""

from kmc_epr.base.arrays import Array


class FrameSample:
    def __init__(self, most_bytes: int) -> None:
        self._most_bytes = most_bytes
        self.by_number: dict[int, Array] = {}
        self._seen, self._spacing = 0, 1

    def add(self, states: Array) -> int:
        """Returns the frame's number. The latest is always kept."""
        number, self._seen = self._seen, self._seen + 1
        if (number - 1) % self._spacing:
            self.by_number.pop(number - 1, None)
        if len(self.by_number) > max(self._most_bytes // states.nbytes, 1):
            self._spacing *= 2
            self.by_number = {n: x for n, x in self.by_number.items() if n % self._spacing == 0}
        self.by_number[number] = states.copy()
        return number
