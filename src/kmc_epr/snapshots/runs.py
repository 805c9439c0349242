"""Sorts measured frames into independent runs."""

from collections.abc import Iterator
from itertools import combinations, pairwise
from pathlib import Path
from typing import NamedTuple

from kmc_epr.formats.evidence import Evidence
from kmc_epr.formats.file_names import NumberedName, grouped, grouped_but_for
from kmc_epr.methods.protocol import Samples

FEWEST_UNSTAMPED = 3  # frames to a run, on average, if only names tell runs apart


class Measured(NamedTuple):
    """What is kept of one frame."""

    file: Path
    where: str
    step: float | None
    time: float | None
    column: str | None
    derived: tuple[str, ...]  # which of `energy` and `propensity` it had
    evidence: Evidence  # its file's
    digest: bytes  # of its states
    counts: tuple[int, ...]  # of the sites in each state; for Potts, of the states present
    number: int  # in the sample of frames
    by_point: list[Samples]


class Run(NamedTuple):
    frames: list[Measured]
    is_one_history: bool = True  # or else lone frames, such as the ends of many runs

    @property
    def name(self) -> str:
        first, last = self.frames[0].file, self.frames[-1].file
        return str(first) if first == last else f"{first} … {last}"


def _clock(frame: Measured) -> float | None:
    return frame.step if frame.time is None else frame.time


def _split_at_restarts(frames: list[Measured], is_strict: bool) -> list[list[Measured]]:
    """Where the clock goes back, or if `is_strict`, wherever it does not advance."""
    runs = [frames[:1]]
    for before, frame in pairwise(frames):
        then, now = _clock(before), _clock(frame)
        if then is not None and now is not None:
            stands = now == then and frame.step == before.step
            if now < then or (is_strict and stands):
                runs.append([])
        runs[-1].append(frame)
    return runs


def _series(frames: list[Measured]) -> list[list[Measured]]:
    """From files of one frame, whose names differ in their numbers alone.

    One of the numbers counts the frames, and the others tell the runs apart.
    """
    steps = [frame.step for frame in frames]
    if None not in steps and len(set(steps)) == len(steps):
        return _split_at_restarts(sorted(frames, key=lambda frame: frame.step or 0), True)
    numbers = zip(*(NumberedName.of(frame.file).numbers for frame in frames), strict=True)
    varying = [field for field, values in enumerate(numbers) if len(set(values)) > 1]
    options = [grouped_but_for(frames, lambda own: own.file, field) for field in varying[::-1]]
    if None in steps:
        is_plausible = options and len(frames) >= FEWEST_UNSTAMPED * len(options[0])
        return options[0] if is_plausible else [frames]
    split = (
        [run for group in groups for run in _split_at_restarts(group, True)]
        for groups in options or [[frames]]
    )
    return min(split, key=len)


def find_runs(files: list[list[Measured]]) -> list[Run]:
    """From the frames of each file, in the natural order of their names."""
    runs = [run for own in files if len(own) > 1 for run in _split_at_restarts(own, False)]
    # A file and its gzipped copy are one frame.
    singles = {(NumberedName.of(f.file), f.digest): f for f, *more in files if not more}.values()
    for alike in grouped(singles, lambda frame: NumberedName.of(frame.file).words):
        runs += _series(alike)
    lone = sorted((run[0] for run in runs if len(run) == 1), key=lambda frame: frame.number)
    return [Run(run) for run in runs if len(run) > 1] + ([Run(lone, False)] if lone else [])


class _Digests(NamedTuple):
    run: Run
    distinct: set[bytes]
    in_order: bytes

    @property
    def revisits(self) -> int:
        return len(self.run.frames) - len(self.distinct)


def _repeats(shorter: _Digests, longer: _Digests) -> bool:
    """Independent runs share their start, and other states about as often as they revisit one."""
    shared = len(shorter.distinct & longer.distinct)
    if shared > 2 + 3 * (shorter.revisits + longer.revisits):
        return True
    return shared == len(shorter.distinct) and shorter.in_order in longer.in_order


def repeated_runs(runs: list[Run]) -> Iterator[tuple[Run, Run]]:
    """Each run that is a copy or a part of another, with that other."""
    digests = [[frame.digest for frame in run.frames] for run in runs]
    every = [_Digests(r, set(own), b"".join(own)) for r, own in zip(runs, digests, strict=True)]
    every.sort(key=lambda own: -len(own.run.frames))
    repeated: set[int] = set()
    for (first, longer), (second, shorter) in combinations(enumerate(every), 2):
        if not repeated & {first, second} and _repeats(shorter, longer):
            repeated.add(second)
            yield shorter.run, longer.run
