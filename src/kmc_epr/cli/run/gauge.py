"""How far a run is and how long it has left: one bar on a terminal, or else a few lines."""

import sys
import time
from pathlib import Path
from typing import Self

from tqdm import tqdm

from kmc_epr.base.amounts import duration
from kmc_epr.execution.forecast import Forecast
from kmc_epr.execution.status import Status, refresh

STAGES = {"summary": 0.15, "figures": 0.3, "report": 0.55}  # usual shares of presenting
TRUSTED_SECONDS = 10.0  # the forecast counts as much as so long a stretch of the run itself
SHORTEST_PAUSE = 0.25
LAYOUT = "{percentage:3.0f}% |{bar}| {desc}"
LINES, SECONDS_BETWEEN_LINES = 5, 5.0


class Gauge:
    def __init__(self, forecast: Forecast, folder: Path, cores: int, is_shown: bool) -> None:
        self._forecast, self._folder, self._is_shown = forecast, folder, is_shown
        self._costs, self._cores = {job.name: cost for job, cost in forecast.jobs}, cores
        self._statuses: dict[str, Status] = {}
        self._bar: tqdm | None = None
        self._share, self._lines = 0.0, 0
        self.pause = SHORTEST_PAUSE  # until the next update

    def __enter__(self) -> Self:
        self._began = self._last_line = time.monotonic()
        self._stage, self._stage_began = "", self._began
        return self

    def __exit__(self, *exception: object) -> None:
        if self._bar is not None:
            self._bar.close()

    def _jobs_left(self, elapsed: float) -> float:
        """In seconds: the forecast for what is left, corrected by how the rest has gone."""
        shares = {name: own.share for name, own in self._statuses.items()}
        left = {name: (1 - shares.get(name, 0)) * own.seconds for name, own in self._costs.items()}
        work, rest = sum(own.seconds for own in self._costs.values()), sum(left.values())
        if not rest:
            return 0.0
        cores = work / (self._forecast.seconds_on(self._cores) - self._forecast.presenting.seconds)
        speed = (work - rest + TRUSTED_SECONDS * cores) / (elapsed + TRUSTED_SECONDS) / cores
        longest = max(
            left[name] / min(own.threads, self._cores) for name, own in self._costs.items()
        )
        return max(rest / self._cores, longest) / speed

    def _presenting_left(self, now: float) -> float:
        """A stage that overruns keeps a fifth of its time, and so never shows as done."""
        begun = [stage for stage in STAGES if stage in self._statuses]
        seconds = self._forecast.presenting.seconds
        if not begun:
            return seconds
        if begun[-1] != self._stage:
            self._stage, self._stage_began = begun[-1], now
        own = STAGES[self._stage] * seconds
        later = list(STAGES.values())[list(STAGES).index(self._stage) + 1 :]
        return max(own - (now - self._stage_began), own / 5) + sum(later) * seconds

    def _text(self, left: float) -> str:
        jobs = [own for name, own in self._statuses.items() if name not in STAGES]
        done, failed = sum(own.is_done for own in jobs), sum(bool(own.error) for own in jobs)
        count = max(len(self._costs), len(jobs))  # Snakemake may be told to run more
        parts = [f"writing the {self._stage}" if self._stage else f"{done}/{count} jobs"]
        parts += [f"{failed} failed"] if failed else []
        return ", ".join([*parts, f"about {duration(max(left, 1))} left"])

    def _is_line_due(self, now: float) -> bool:
        has_advanced = int(self._share * LINES) > self._lines
        return has_advanced and now - self._last_line > SECONDS_BETWEEN_LINES

    def update(self) -> None:
        if not self._is_shown:
            return
        now = time.monotonic()
        refresh(self._statuses, self._folder)
        if not (self._costs or self._statuses):  # there may be nothing to do
            return
        if self._bar is None and sys.stderr.isatty():
            self._bar = tqdm(total=1.0, bar_format=LAYOUT, leave=False, dynamic_ncols=True)
        elapsed, left = now - self._began, self._presenting_left(now)
        left += 0 if self._stage else self._jobs_left(elapsed)
        self._share = max(self._share, elapsed / (elapsed + left))
        if self._bar is not None:
            self._bar.n = self._share
            self._bar.set_description_str(self._text(left))
        elif self._is_line_due(now):
            self._lines, self._last_line = int(self._share * LINES), now
            print(f"{self._share:.0%}: {self._text(left)}", file=sys.stderr, flush=True)
        self.pause = max(SHORTEST_PAUSE, 20 * (time.monotonic() - now))
