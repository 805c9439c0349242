"""How far a study has come, by what is in its results: its rounds, its figures and its verdict."""

import json
from functools import cache
from pathlib import Path

from kmc_epr.base.errors import KmcEprError
from kmc_epr.report.figures.catalogue import Figure, planned_figures
from kmc_epr.report.settings import ReportSettings
from kmc_epr.study.names import CURVE_KINDS, VERDICTS_FILE
from kmc_epr.study.plan import Job, Plan, Round, Stage


class Progress:
    def __init__(self, plan: Plan, results: Path) -> None:
        self._plan, self._results = plan, results
        self._jobs: dict[str, Job] = {}  # by the hash that ends each name
        self._stage = cache(lambda decision: plan.stage(Round(*json.loads(decision))))
        self.settings = ReportSettings.of(plan)
        self.figures = planned_figures(plan)
        drawn = {figure.kind for figure in self.figures} or {"course"}  # each curve has a figure
        curves = (file for _, file in CURVE_KINDS.values() if Path(file).stem in drawn)
        self.curve_files = ["profile.csv", *curves]

    def decision(self, number: int | str) -> str:
        """The file that ends a round, with the next `Round` or null.

        Its name holds the plan's stamp, so one that a killed run has left still holds.
        """
        return f".rounds/{self._plan.stamp}-{number}.json"

    def stages(self) -> tuple[list[Stage], bool]:
        """The study in each round that has begun, and whether the last is known to end it."""
        stages = [self._plan.first_stage]
        while self._plan.has_rounds:
            if not (path := self._results / self.decision(len(stages))).exists():
                return stages, False
            if (decision := path.read_text()) == json.dumps(None):
                break
            stages.append(self._stage(decision))
        return stages, True

    def job(self, digest: str) -> Job:
        if digest not in self._jobs:
            jobs = (job for stage in self.stages()[0] for job in stage.jobs)
            self._jobs |= {job.name.rpartition("-")[2]: job for job in jobs}
        if digest not in self._jobs:
            raise KmcEprError(f"the study has no job whose name ends in {digest}")
        return self._jobs[digest]

    def read_figures(self) -> None:
        """Takes the figures from the summary, for a plan that cannot tell them."""
        from kmc_epr.report.writing import figures_in

        self.figures = figures_in(self._results)

    def figure(self, name: str) -> Figure:
        for figure in self.figures:
            if figure.name == name:
                return figure
        raise KmcEprError(f"the study has no figure '{name}'")

    def verdict(self) -> str:
        """The saved verdict and its warnings, or nothing if they are not of this plan."""
        if not (path := self._results / VERDICTS_FILE).exists():
            return ""
        saved = json.loads(path.read_bytes())
        return saved["text"] if saved["stamp"] == self.settings.stamp else ""
