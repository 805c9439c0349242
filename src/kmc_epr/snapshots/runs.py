"""Sorts measured frames into independent runs."""

import hashlib
from itertools import pairwise
from pathlib import Path

from kmc_epr.formats.evidence import Evidence
from kmc_epr.formats.file_names import grouped, grouped_along, numbers_in, words_in
from kmc_epr.formats.reading import Snapshot
from kmc_epr.methods.protocol import Samples

FEWEST_UNSTAMPED = 3  # frames to a run, on average, if only names tell runs apart


class Measured:
    """This is all that is kept of one frame, which is small whatever the lattice."""

    def __init__(self, snapshot: Snapshot, file: Path, evidence: Evidence, number: int) -> None:
        self.file, self.evidence = file, evidence  # which all frames of the file share
        self.number = number  # in the sample of frames
        self.where, self.step, self.time = snapshot.where, snapshot.step, snapshot.time
        self.column, self.derived = snapshot.column, tuple(snapshot.derived)
        self.digest = hashlib.blake2b(snapshot.states.tobytes(), digest_size=8).digest()
        self.counts: tuple[int, ...] = ()  # see `state_counts`
        self.by_set_up: list[Samples] = []


class Run:
    def __init__(self, frames: list[Measured], is_one_history: bool = True) -> None:
        self.frames = frames
        self.is_one_history = is_one_history  # or else lone frames, such as the ends of many runs
        first, last = frames[0].file, frames[-1].file
        self.name = str(first) if first == last else f"{first} … {last}"
        self.distinct = {frame.digest for frame in frames}
        self.revisits = len(frames) - len(self.distinct)

    def repeats(self, longer: "Run") -> bool:
        """Independent runs share their start, and other states about as often as they revisit."""
        shared = len(self.distinct & longer.distinct)
        if shared > 2 + 3 * (self.revisits + longer.revisits):
            return True
        return shared == len(self.distinct) and self._in_order() in longer._in_order()

    def _in_order(self) -> bytes:
        return b"".join(frame.digest for frame in self.frames)


def split_at_restarts(frames: list[Measured], is_strict: bool) -> list[list[Measured]]:
    """Splits where the clock goes back, or if `is_strict`, wherever it does not advance."""
    runs = [frames[:1]]
    for before, frame in pairwise(frames):
        then, now = (f.step if f.time is None else f.time for f in (before, frame))
        if then is not None and now is not None:
            stands = now == then and frame.step == before.step
            if now < then or (is_strict and stands):
                runs.append([])
        runs[-1].append(frame)
    return runs


def _series(frames: list[Measured]) -> list[list[Measured]]:
    """Sorts files of one frame, whose names differ in their numbers alone.

    One of the numbers counts the frames, and the others tell the runs apart.
    """
    steps = [frame.step for frame in frames]
    if None not in steps and len(set(steps)) == len(steps):
        return split_at_restarts(sorted(frames, key=lambda frame: frame.step or 0), True)
    numbers = zip(*(numbers_in(frame.file) for frame in frames), strict=True)
    varying = [field for field, values in enumerate(numbers) if len(set(values)) > 1]
    options = [grouped_along(field, frames, lambda frame: frame.file) for field in varying[::-1]]
    if None in steps:
        is_plausible = options and len(frames) >= FEWEST_UNSTAMPED * len(options[0])
        return options[0] if is_plausible else [frames]
    split = (
        [run for group in groups for run in split_at_restarts(group, True)]
        for groups in options or [[frames]]
    )
    return min(split, key=len)


def _without_repeats(runs: list[Run], warnings: list[str]) -> list[Run]:
    kept: list[Run] = []
    for run in sorted(runs, key=lambda run: -len(run.frames)):
        if original := next(filter(run.repeats, kept), None):
            warnings.append(f"{run.name} repeats frames of {original.name}, and is left out")
            continue
        kept.append(run)
        if run.revisits and not run.is_one_history:
            warnings.append(
                f"{run.revisits} file(s) of one frame hold the same states as another; if they are "
                "copies, the intervals are too narrow"
            )
    return sorted(kept, key=runs.index)


def series_of(files: list[list[Measured]]) -> list[list[Measured]]:
    """Sorts the files of one frame into runs. A file and its gzipped copy are one frame."""
    singles = {
        (words_in(f.file), numbers_in(f.file), f.digest): f for f, *more in files if not more
    }
    by_name = grouped(singles.values(), lambda frame: words_in(frame.file))
    return [frames for alike in by_name for frames in _series(alike)]


def find_runs(files: list[list[Measured]], warnings: list[str]) -> list[Run]:
    """Takes the frames of each file, in the natural order of their names."""
    series = [run for file in files if len(file) > 1 for run in split_at_restarts(file, False)]
    series += series_of(files)
    runs = [Run(frames) for frames in series if len(frames) > 1]
    if lone := [frames[0] for frames in series if len(frames) == 1]:
        runs.append(Run(sorted(lone, key=lambda frame: frame.number), is_one_history=False))
    return _without_repeats(runs, warnings)
