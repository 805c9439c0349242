"""Trial chains of our simulator, for a script that its rough formula finds too dear."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from math import inf, prod

from numba.core.event import install_timer

from kmc_epr.cli.sizing import Extent, Trial, grains_at_end, trial_memory_mb
from kmc_epr.formats.script.applications import Keys
from kmc_epr.methods.protocol import Samples
from kmc_epr.run.layout import STEPS_TAKEN
from kmc_epr.run.sampling import sample_in_memory
from kmc_epr.study.jobs import LatticeJob
from kmc_epr.study.lattice_plan import LatticePlan, plan_lattice
from kmc_epr.study.loading import load_study
from kmc_epr.study.writing import SEEDS

MOST_UNIT_CELLS = 2**23  # in a trial, which cannot be stopped


@dataclass
class SimulatorTrials:
    settings: Callable[[Extent], Keys]
    key: str  # dt or nstop
    present: float
    spent: float = 0.0
    _timed: dict[Extent, float] = field(default_factory=dict)

    def _plan(self, extent: Extent) -> LatticePlan | None:
        """Plans one chain at each step up to the present one, unless the box is too large."""
        if prod((settings := self.settings(extent))["lattice"]["shape"]) > MOST_UNIT_CELLS:
            return None
        steps = [step for step in settings["sweep"][self.key] if step < 2 * self.present]
        return plan_lattice(load_study(settings, {"sweep": {self.key: steps, "seed": 1}}))

    def _run(self, job: LatticeJob) -> Samples:
        def without(compiling: float) -> None:
            self.spent -= compiling

        began = time.monotonic()
        with install_timer("numba:compiler_lock", without):
            samples, _ = sample_in_memory(job, 1, range(1))
        self.spent += time.monotonic() - began
        return samples

    def by_formula(self, extent: Extent) -> float:
        if not (plan := self._plan(extent)):
            return inf
        return sum(job.cost.seconds for job in plan.first_stage.jobs) / (1 + len(plan.steps))

    def __call__(self, extent: Extent) -> Trial:
        plan, before = self._plan(extent), self.spent
        if not plan or any(job.cost.memory_mb > trial_memory_mb() for job in plan.first_stage.jobs):
            return Trial(inf, is_lower_bound=True)
        samples = {job.store: self._run(job) for job in plan.first_stage.jobs}
        self._timed[extent] = (self.spent - before) / (1 + len(plan.steps))
        present = samples[(job := plan.points[-1].chains).store]
        steps = (
            present[STEPS_TAKEN][0, -1] if STEPS_TAKEN in present else job.duration / job.point.dt
        )
        if "grain_size" not in present:
            return Trial(self._timed[extent], steps)
        grains = job.point.lattice.sites / present["grain_size"][0]
        return Trial(self._timed[extent], steps, grains_at_end(grains))

    def of_one_chain_each(self, extent: Extent) -> tuple[float, bool]:
        """The seconds of the study's first round with `chains: 1`, and whether a trial tells so."""
        plan = plan_lattice(load_study(self.settings(extent)))
        if extent in self._timed:
            return self._timed[extent] * (1 + len(plan.steps)) * len(SEEDS), True
        return sum(job.cost.seconds for job in plan.first_stage.jobs), False
