"""Reads, checks and measures snapshots one at a time."""

import hashlib
import resource
from contextlib import suppress
from pathlib import Path

from kmc_epr.execution.sampling import observer_of_all
from kmc_epr.formats.evidence import Evidence
from kmc_epr.formats.frame_sample import FrameSample
from kmc_epr.formats.pieces import Source, find_sources
from kmc_epr.formats.reading import Reader
from kmc_epr.kernels.grid import grid_for
from kmc_epr.methods.registry import DEFAULT_METHOD, watchers
from kmc_epr.snapshots.conservation import state_counts
from kmc_epr.snapshots.runs import Measured
from kmc_epr.snapshots.variants import ColumnChecks, Variants
from kmc_epr.study.planned_point import PlannedPoint

MOST_ROWS_IN_VAIN = 2**22  # a file that will be refused is read on, to say how far the fault goes


def _allow_many_open_files() -> None:
    """The pieces of a dump are read side by side, and there may be thousands."""
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    with suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))


def measure_files(
    files: list[Path],
    reader: Reader,
    points: list[PlannedPoint],
    variants: Variants,
    sample: FrameSample,
    force: bool,
) -> list[list[Measured]]:
    """The frames of each file, or set of pieces, that has any."""
    systems = [planned.point.system() for planned in points]
    observers = [
        (grid_for(system), observer_of_all(watchers([DEFAULT_METHOD], system.rates), system))
        for system in systems
    ]

    def measure(source: Source) -> list[Measured]:
        frames, checks, evidence = [], ColumnChecks(variants), Evidence(force)
        for number, snapshot in enumerate(reader.snapshots(source, evidence), start=1):
            checks.check(snapshot)
            if checks.have_failed and not force:
                if number * reader.lattice.sites > MOST_ROWS_IN_VAIN:
                    break
                continue
            found = [observe(grid.pack(snapshot.states)[None]) for grid, observe in observers]
            frames.append(
                Measured(
                    source.name,
                    snapshot.where,
                    snapshot.step,
                    snapshot.time,
                    snapshot.column,
                    tuple(snapshot.derived),
                    evidence,
                    hashlib.blake2b(snapshot.states.tobytes(), digest_size=8).digest(),
                    state_counts(snapshot.states, variants.model),
                    sample.add(snapshot.states),
                    [{k: v for k, v in own.items() if v.ndim == 1} for own in found],
                )
            )
        checks.conclude(str(source.name), evidence)
        return frames

    _allow_many_open_files()
    return list(filter(None, map(measure, find_sources(files, reader.lattice))))
