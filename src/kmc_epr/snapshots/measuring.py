"""Reads snapshots by a study's model and lattice, and checks and measures each frame."""

import resource
from collections.abc import Sequence
from contextlib import suppress

from kmc_epr.base.errors import KmcEprError
from kmc_epr.formats.evidence import Evidence
from kmc_epr.formats.frame_sample import FrameSample
from kmc_epr.formats.pieces import FileSet
from kmc_epr.formats.reading import Reader
from kmc_epr.methods.observables.own import ObservableFault
from kmc_epr.methods.registry import watchers
from kmc_epr.run.sampling import observer_of_all
from kmc_epr.simulator.kernels.grid import grid_for
from kmc_epr.simulator.system import System
from kmc_epr.snapshots.conservation import state_counts
from kmc_epr.snapshots.runs import Measured
from kmc_epr.snapshots.variants import ColumnChecks, Variants
from kmc_epr.study.plan import Plan

MOST_ROWS_IN_VAIN = 2**22  # a file that will be refused is read on, to say how far the fault goes


def reader_for(
    plan: Plan, values: Sequence[int] | None = None, column: str | None = None
) -> Reader:
    if "shape" in plan.axes:
        raise KmcEprError("lattice.shape: snapshots have one shape; give only theirs")
    if len({plan.model.state_count(planned.point.parameters) for planned in plan.points}) > 1:
        raise KmcEprError("model.states: snapshots have one number of states; give only theirs")
    point, values = plan.points[0].point, values or plan.loaded.study.run.start_values
    count = plan.model.state_count(point.parameters)
    return Reader(point.lattice, count, values, plan.model.has_labels, column)


def _allow_many_open_files() -> None:
    """The pieces of a dump are read side by side, and there may be thousands."""
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    with suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))


class Measurer:
    """Checks one frame at a time, and measures it in each system: observables, and methods."""

    def __init__(
        self,
        plan: Plan,
        reader: Reader,
        systems: list[System],
        methods: list[str],
        sample: FrameSample,
        force: bool,
    ) -> None:
        self._reader, self._force, self.variants = reader, force, Variants(plan)
        self._sample = sample
        self._observers = [
            (grid_for(system), observer_of_all(watchers(methods, system), system))
            for system in systems
        ]
        _allow_many_open_files()

    def measure(self, file_set: FileSet) -> list[Measured]:
        frames, checks, evidence = [], ColumnChecks(self.variants), Evidence(self._force)
        for number, snapshot in enumerate(self._reader.snapshots(file_set, evidence), start=1):
            checks.check(snapshot)
            if checks.have_failed and not self._force:
                if number * snapshot.states.size > MOST_ROWS_IN_VAIN:
                    break
                continue
            frame = Measured(snapshot, file_set.name, evidence, self._sample.add(snapshot.states))
            frame.counts = state_counts(snapshot.states, self.variants.model)
            for grid, observe in self._observers:
                try:
                    samples = observe(grid.pack(snapshot.states)[None])
                except ObservableFault as fault:
                    raise fault.told(f"on {frame.where}") from None
                frame.by_set_up.append({name: x for name, x in samples.items() if x.ndim == 1})
            frames.append(frame)
        checks.conclude(str(file_set.name), evidence)
        return frames
