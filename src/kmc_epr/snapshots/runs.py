"""Sorts measured frames into independent runs."""

from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

from kmc_epr.formats.files import grouped, grouped_along, numbers_in, words_in
from kmc_epr.methods.protocol import Samples

FEWEST_UNSTAMPED = 3  # frames to a run, on average, if only names tell runs apart
SHARED_BY_CHANCE = 2  # states, by independent runs that never revisit one


class Frame(NamedTuple):
    """All that is kept of one snapshot, which is small whatever the lattice."""

    file: Path
    where: str
    number: int  # among all that were read
    step: float | None
    time: float | None
    column: str | None
    derived: tuple[str, ...]  # which of `energy` and `propensity` it has
    digest: bytes  # of its states
    counts: tuple[int, ...]  # the sites in each state; for labels, only how many are present
    by_system: list[Samples]


Run = list[Frame]


def name_of(run: Run) -> str:
    first, last = run[0].file, run[-1].file
    return str(first) if first == last else f"{first} … {last}"


def _split(frames: Run, are_files: bool) -> list[Run]:
    """Splits where the clock goes back, and between files also where their count stands still."""
    runs = [frames[:1]]
    for before, frame in pairwise(frames):
        then, now = (f.step if f.time is None else f.time for f in (before, frame))
        stands = are_files and frame.step == before.step
        if then is not None and now is not None and (now < then or stands):
            runs.append([])
        runs[-1].append(frame)
    return runs


def histories(runs: list[Run]) -> list[Run]:
    """Splits each run wherever its clock starts again."""
    return [history for run in runs for history in _split(run, are_files=False)]


def _series(frames: list[Frame]) -> list[Run]:
    """Sorts files of one frame, whose names differ in their numbers alone.

    One of the numbers counts the frames, and the others tell the runs apart.
    """
    steps = [frame.step for frame in frames]
    if None not in steps and len(set(steps)) == len(steps):
        return _split(sorted(frames, key=lambda frame: frame.step or 0), are_files=True)
    numbers = zip(*(numbers_in(frame.file) for frame in frames), strict=True)
    varying = [place for place, values in enumerate(numbers) if len(set(values)) > 1]
    options = [grouped_along(place, frames, lambda frame: frame.file) for place in varying[::-1]]
    if None in steps:
        is_plausible = options and len(frames) >= FEWEST_UNSTAMPED * len(options[0])
        return options[0] if is_plausible else [frames]
    split = (
        [run for group in groups for run in _split(group, are_files=True)]
        for groups in options or [[frames]]
    )
    return min(split, key=len)


def find_runs(by_file: list[list[Frame]]) -> list[Run]:
    """A file of several frames is a run, and files of one frame are sorted by their names."""
    runs = [frames for frames in by_file if len(frames) > 1]
    singles = {  # a file and its gzipped copy are one frame
        (words_in(f.file), numbers_in(f.file), f.digest): f for f, *more in by_file if not more
    }
    for alike in grouped(singles.values(), lambda frame: words_in(frame.file)):
        runs += _series(alike)
    return sorted(runs, key=lambda run: run[0].number)


def _repeats(run: list[bytes], longer: list[bytes]) -> bool:
    """Independent runs share their start, and other states about as often as they revisit."""
    ours, theirs = set(run), set(longer)
    revisits = len(run) - len(ours) + len(longer) - len(theirs)
    if len(ours & theirs) > SHARED_BY_CHANCE + 3 * revisits:
        return True
    return len(ours) > SHARED_BY_CHANCE and b"".join(run) in b"".join(longer)


def find_repeats(runs: list[Run]) -> Iterator[tuple[Run, Run]]:
    """Pairs each run that holds the frames of a longer or an earlier one with that one."""
    kept: list[tuple[Run, list[bytes]]] = []
    for run in sorted(runs, key=len, reverse=True):
        digests = [frame.digest for frame in run]
        if original := next((other for other, theirs in kept if _repeats(digests, theirs)), None):
            yield run, original
        else:
            kept.append((run, digests))
