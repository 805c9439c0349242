"""The progress bar of `kmc_epr.sweep`: plain text, which needs no widgets in a notebook."""

import mmap
import os
import sys

import numpy as np
from tqdm import tqdm

JOB_SECONDS = 0.1  # for its store, however short a job is


class SweepBar(tqdm):
    """Workers write how far each job is into shared memory, and only this process draws."""

    monitor_interval = 0  # a worker could be forked while tqdm's own thread holds a lock

    def __init__(self) -> None:
        self._drawer = os.getpid()
        is_notebook = type(sys.stderr).__module__.startswith("ipykernel")
        is_shown = is_notebook or bool(sys.stderr and sys.stderr.isatty())
        super().__init__(
            desc="planning",
            total=1.0,
            disable=not is_shown,
            bar_format="{percentage:3.0f}% |{bar:25}| {elapsed}<{remaining} {desc}",
            miniters=0,
            smoothing=0,
        )

    def begin(self, title: str, seconds: list[float]) -> None:
        """Starts again, for jobs that should take so long."""
        self._title, self._seconds = title, np.array(seconds) + JOB_SECONDS
        self._shares = np.frombuffer(mmap.mmap(-1, self._seconds.nbytes))
        self.desc = f"{title}0/{len(seconds)} jobs"
        self.reset()

    def reached(self, job: int, share: float) -> None:
        self._shares[job] = share
        self.draw()

    def draw(self) -> None:
        if os.getpid() == self._drawer:
            shares = self._shares
            self.n = np.average(shares, weights=self._seconds)
            self.desc = f"{self._title}{np.count_nonzero(shares == 1)}/{len(shares)} jobs"
            self.update(0)
