"""How far a run is and how long it has left: one bar on a terminal, or else a few lines."""

import sys
import time
from dataclasses import replace
from pathlib import Path

from tqdm import tqdm

from kmc_epr.base.amounts import duration
from kmc_epr.run.status import JobStatus, refresh
from kmc_epr.summary.any_study import AnyJobs
from kmc_epr.summary.forecast import Forecast, side_by_side

STAGES = ("summary", "report")  # after the jobs
DECIDING = "decide-"  # in the names of the jobs between rounds
TRUSTED_SECONDS = 10.0  # the forecast counts as much as so long a stretch of the run itself
SHORTEST_PAUSE = 0.25
LAYOUT = "{percentage:3.0f}% |{bar}| {desc}"
LINES, SECONDS_BETWEEN_LINES, SECONDS_BETWEEN_LATER_LINES = 5, 5.0, 60.0


class Gauge:
    def __init__(self, forecast: Forecast, folder: Path, cores: int, is_shown: bool) -> None:
        self._forecast, self._folder, self._cores = forecast, folder, cores
        self._is_shown = is_shown
        self._statuses: dict[str, JobStatus] = {}
        self._round, self._earlier = "", set[str]()  # the statuses of earlier rounds
        self._quiet_seconds = SECONDS_BETWEEN_LINES
        self._bar: tqdm | None = None
        self._share, self._lines = 0.0, 0
        self._began = self._last_line = self._jobs_ended = time.monotonic()
        self.pause = SHORTEST_PAUSE  # until the next update

    def begin_round(self, number: int, jobs: AnyJobs) -> None:
        """How many rounds will follow is not known, so each has a gauge of its own."""
        self._forecast, self._round = replace(self._forecast, jobs=jobs), f"round {number + 1}: "
        self._earlier = self._statuses.keys() - {job.name for job, _ in jobs}
        self._share, self._lines, self._began = 0.0, 0, time.monotonic()
        self._last_line, self._quiet_seconds = self._began, SECONDS_BETWEEN_LATER_LINES
        if self._is_shown and jobs and not sys.stderr.isatty():
            seconds = side_by_side([cost for _, cost in jobs], self._cores)
            print(f"{self._round}{len(jobs)} jobs, about {duration(seconds)}", file=sys.stderr)

    @property
    def has_reached_report(self) -> bool:
        return STAGES[-1] in self._statuses

    def close(self) -> None:
        self._is_shown = False
        if self._bar is not None:
            self._bar.close()

    def _jobs_left(self, elapsed: float) -> float:
        """The seconds forecast for what is left, corrected by how the rest has gone."""
        jobs = self._forecast.jobs
        shares = {name: status.share for name, status in self._statuses.items()}
        rests = [replace(c, seconds=c.seconds * (1 - shares.get(j.name, 0))) for j, c in jobs]
        left = side_by_side(rests, self._cores)
        gained = side_by_side([cost for _, cost in jobs], self._cores) - left
        return left * (elapsed + TRUSTED_SECONDS) / (gained + TRUSTED_SECONDS)

    def _activity_and_seconds_left(self, now: float) -> tuple[str, float]:
        presenting = self._forecast.presenting.seconds
        if begun := [stage for stage in STAGES if stage in self._statuses]:
            # A tenth is kept, so that a stage that overruns never shows as done.
            left = max(presenting - (now - self._jobs_ended), presenting / 10)
            return f"writing the {begun[-1]}", left
        self._jobs_ended, others = now, self._earlier
        jobs = [job for n, job in self._statuses.items() if not (n in others or DECIDING in n)]
        count = max(len(self._forecast.jobs), len(jobs))  # a damaged store is made again too
        activity = f"{self._round}{sum(job.is_done for job in jobs)}/{count} jobs"
        if failed := sum(bool(job.error) for job in jobs):
            activity += f", {failed} failed"
        return activity, self._jobs_left(now - self._began) + (0 if self._round else presenting)

    def update(self) -> None:
        if not self._is_shown:
            return
        now = time.monotonic()
        refresh(self._statuses, self._folder)
        if not (self._forecast.jobs or self._statuses):  # there may be nothing to do
            return
        activity, left = self._activity_and_seconds_left(now)
        text = f"{activity}, about {duration(max(left, 1))} left"
        self._share = max(self._share, (now - self._began) / (now - self._began + left))
        lines_due = int(self._share * LINES)
        if sys.stderr.isatty():
            if self._bar is None:
                self._bar = tqdm(total=1.0, bar_format=LAYOUT, leave=False, dynamic_ncols=True)
            self._bar.n = self._share
            self._bar.set_description_str(text)
        elif lines_due > self._lines and now - self._last_line > self._quiet_seconds:
            self._lines, self._last_line = lines_due, now
            print(f"{self._share:.0%}: {text}", file=sys.stderr, flush=True)
        self.pause = max(SHORTEST_PAUSE, 20 * (time.monotonic() - now))
