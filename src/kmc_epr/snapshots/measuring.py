"""Reads snapshots by a study's model and lattice, holds them to it, and measures each frame."""

import hashlib
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import numpy as np
from scipy import special

from kmc_epr.base.arrays import Array
from kmc_epr.base.errors import KmcEprError
from kmc_epr.formats.dumps import ENERGY, PROPENSITY, FileSet, find_file_sets
from kmc_epr.formats.placement import Evidence, Topic
from kmc_epr.formats.run_table import RunTable
from kmc_epr.formats.script.applications import KINDS
from kmc_epr.formats.snapshots import Reader, Snapshot
from kmc_epr.methods.observables.own import ObservableFault
from kmc_epr.methods.protocol import Quantity
from kmc_epr.methods.registry import watchers
from kmc_epr.models.model_file import ModelFile
from kmc_epr.run.sampling import observer_of_all
from kmc_epr.simulator.kernels.grid import grid_for
from kmc_epr.simulator.system import System
from kmc_epr.snapshots.columns import ColumnCheck, Hypothesis
from kmc_epr.snapshots.runs import Frame, Run, find_repeats, find_runs, histories, name_of
from kmc_epr.snapshots.steps import check_lateness, check_times
from kmc_epr.study.lattice_plan import LatticePlan, plan_lattice
from kmc_epr.study.loading import load_study
from kmc_epr.study.variants import Variant, model_of, variants_of

FALSE_ALARMS = 1e-3
TELLING_CHANGES = 20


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


def _only_variant(plan: LatticePlan, model: ModelFile) -> Variant:
    """Snapshots come from one model on one lattice, though a study may list several."""
    if len({planned.point.lattice for planned in plan.points}) > 1:
        raise KmcEprError("lattice.shape: snapshots have one shape; give only theirs")
    first, *others = variants_of(plan.loaded, model)
    for other in others:
        for name, value in other.coordinates.items():
            if name != "hop_owner" and value != first.coordinates[name]:
                raise KmcEprError(f"model.{name}: snapshots come from one value; give only theirs")
    return first


def _could_be_drawn(count: int, sites: int, share: float, runs: int) -> bool:
    """SPPARKS's `set … fraction` draws each site by itself, so its count scatters."""
    tail = min(special.bdtr(count, sites, share), special.bdtr(sites - count, sites, 1 - share))
    return 2 * tail > FALSE_ALARMS / runs


def check_steps(histories: list[Run], evidence: Evidence) -> None:
    times = {  # a file may hold several runs, so each is named by its first frame
        f"the run from {run[0].where}": np.array([frame.time for frame in run])
        for run in histories
        if all(frame.time is not None for frame in run)
    }
    check_times(times, evidence)
    check_lateness(times, evidence)


class Measurer:
    """Checks one frame at a time, and measures it in each system: observables, and methods."""

    def __init__(
        self,
        plan: LatticePlan,
        systems: list[System],
        evidence: Evidence,
        methods: Sequence[str] = (),
        kept_bytes: int = 0,
        values: Sequence[int] | None = None,
        column: str | None = None,
    ) -> None:
        study, model, lattice = plan.loaded.study, model_of(plan.loaded), systems[0].lattice
        self._variant = variant = _only_variant(plan, model)
        self._model, self._sites, self._evidence = model, lattice.sites, evidence
        self._burn_in = study.run.burn_in or 0
        states, values = model.state_count(variant.parameters), values or study.run.start_values
        self._reader = Reader(lattice, states, values, model.has_labels, column)
        self._rates = Hypothesis(
            PROPENSITY, study.model.kind, model, dict(variant.parameters), lattice
        )
        self._energy = replace(self._rates, column=ENERGY)
        self.has_energy = study.model.kind in KINDS.values()  # one that SPPARKS defines
        self._observers = [
            (grid_for(system), observer_of_all(watchers(methods, system), system))
            for system in systems
        ]
        self.sample = FrameSample(kept_bytes)

    def _frame(self, snapshot: Snapshot, file: Path) -> Frame:
        states, by_system = snapshot.states, []
        for grid, observe in self._observers:
            try:
                samples = observe(grid.pack(states)[None])
            except ObservableFault as fault:
                raise fault.told(f"on {snapshot.where}") from None
            by_system.append({name: x for name, x in samples.items() if x.ndim == 1})
        counts = np.bincount(states.ravel(), minlength=self._reader.state_count)
        return Frame(
            file,
            snapshot.where,
            self.sample.add(states),
            snapshot.step,
            snapshot.time,
            snapshot.column,
            tuple(snapshot.derived),
            hashlib.blake2b(states.tobytes(), digest_size=8).digest(),
            (int(np.count_nonzero(counts)),) if self._model.has_labels else tuple(counts.tolist()),
            by_system,
        )

    def measure(self, file_set: FileSet) -> list[Frame]:
        frames, file = [], file_set.name
        energy, rates = (ColumnCheck(h, file, self._evidence) for h in (self._energy, self._rates))
        for snapshot in self._reader.snapshots(file_set, self._evidence):
            if self.has_energy:
                energy.judge(snapshot)
            if snapshot.time is None or snapshot.time >= self._burn_in:  # a run may be annealed
                rates.judge(snapshot)
            frames.append(self._frame(snapshot, file))
        energy.conclude()
        rates.conclude()
        return frames

    def _conserved(self, frame: Frame) -> dict[str, int]:
        if self._model.conserved.every_state and len(frame.counts) > 2:
            names = (f"'{state}' sites" for state in self._model.states)
            return dict(zip(names, frame.counts, strict=True))
        return {"particles": sum(frame.counts[1:])}

    def _check_particles(self, history: Run) -> None:
        first = self._conserved(history[0])
        for frame in history:
            for what, count in self._conserved(frame).items():
                if count != first[what]:
                    self._evidence.contradict(
                        Topic.CONSERVED,
                        f"{frame.where}: the model conserves its {what}, but this frame has "
                        f"{count}, and the first of its run has {first[what]}",
                    )
        if len({frame.digest for frame in history}) > 1:
            for frame in history:
                self._evidence.confirm(Topic.CONSERVED, frame.file, "the counts in each frame")

    def _check_starts(self, starts: list[Frame]) -> None:
        sites, evidence = self._sites, self._evidence
        for what in self._conserved(starts[0]):
            found = [self._conserved(frame)[what] for frame in starts]
            problem = (
                f"the model conserves its {what}, but {starts[np.argmin(found)].where} has "
                f"{min(found)}, and {starts[np.argmax(found)].where} has {max(found)}"
            )
            if not all(
                _could_be_drawn(n, sites, np.mean(found) / sites, len(found)) for n in found
            ):
                evidence.contradict(Topic.CONSERVED, problem)
            elif min(found) < max(found):
                evidence.doubt(what, f"{problem}, as random starts may; the results mix them")
        wanted, density = self._variant.particles, self._variant.density
        for frame in starts:
            particles = sum(frame.counts[1:])
            has = f"{frame.where}: the frame has {particles} particles on {sites} sites"
            if wanted not in (None, particles):
                evidence.contradict(Topic.CONSERVED, f"{has}, but model.particles is {wanted}")
            if density is not None and not _could_be_drawn(particles, sites, density, len(starts)):
                evidence.contradict(Topic.CONSERVED, f"{has}, but model.density is {density:g}")

    def _check_lost_states(self, history: Run) -> None:
        """Frames without a time could be the ends of several runs."""
        for before, frame in pairwise(history):
            if frame.time is not None and frame.counts > before.counts:
                self._evidence.contradict(
                    Topic.CONSERVED,
                    f"{frame.where}: the states present rise from {before.counts[0]} to "
                    f"{frame.counts[0]}, but with these `moves` a lost state never returns",
                )

    def _doubt_constant_counts(self, history: Run) -> None:
        distinct = len({frame.digest for frame in history})
        if distinct > TELLING_CHANGES and len({frame.counts for frame in history}) == 1:
            self._evidence.doubt(
                "constant",
                f"{name_of(history)}: its {distinct} different frames all have as many sites in "
                "each state, which this model does not conserve; is it the right one?",
            )

    def check_conservation(self, histories: list[Run]) -> None:
        for history in histories:
            if self._model.conserved.particles:
                self._check_particles(history)
            elif not self._model.has_labels:
                self._doubt_constant_counts(history)
            elif dict(self._variant.parameters)["moves"] != "any":
                self._check_lost_states(history)
        if self._model.conserved.particles:
            self._check_starts([history[0] for history in histories])


def _table(run: Run, quantities: list[Quantity]) -> RunTable:
    for frame in run:
        if frame.time is None:
            raise KmcEprError(
                f"{frame.where}: the frame has no time, so it cannot be compared with other runs; "
                "SPPARKS's `dump text` and `dump sites` write one"
            )
    rows = [[f.time, *(f.by_system[0][q.trace][0] for q in quantities)] for f in run]
    headings = ["time", *(quantity.name for quantity in quantities)]
    return RunTable.of(name_of(run), [(headings, np.array(rows, float))])


def measure_dumps(paths: list[Path], study: Path, evidence: Evidence) -> list[RunTable]:
    """Measures the study's observables on each frame, as a table for each run of `compare`."""
    plan = plan_lattice(load_study(study, {"run": {"start": "random", "start_shares": None}}))
    system = plan.points[0].point.system()  # no splitting changes an observable
    way_on = f"Mend {study}, so that it describes these runs."
    measurer, by_file = Measurer(plan, [system], replace(evidence, way_on=way_on)), []
    for file_set in find_file_sets(paths, system.lattice.sites):
        if not (frames := measurer.measure(file_set)):
            raise KmcEprError(f"{file_set.name} is truncated: it holds no whole frame")
        by_file.append(frames)
    runs = find_runs(by_file)
    short, long = min(runs, key=len), max(runs, key=len)
    if len(short) == 1 < len(long):
        raise KmcEprError(
            f"{short[0].file} has a single frame, but the run of {long[0].file} has {len(long)}. "
            "It is a start, a frame of another run, or truncated; move it out of the folder"
        )
    for copy, original in find_repeats(runs):
        raise KmcEprError(f"{name_of(copy)} is the same run as {name_of(original)}; remove one")
    measurer.check_conservation(histories(runs))
    check_steps([histories([run])[0] for run in runs], evidence)  # later stages may differ
    quantities = [q for group in watchers((), system) for q in group.quantities()]
    return [_table(run, quantities) for run in runs]
