"""Tells how far a long job is: a bar on a terminal, its status, and now and then its log."""

import logging
import mmap
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from kmc_epr.run.status import listeners, tell
from kmc_epr.study.jobs import Job

log = logging.getLogger(__name__)

QUIET_SECONDS, STATUS_SECONDS = 3.0, 1.0
FIRST_LOG_SECONDS, LONGEST_LOG_SECONDS = 5.0, 60.0


class Progress:
    """The chains' steps, in memory that forked workers share."""

    def __init__(self, job: Job) -> None:
        self._job, chains = job, job.chain_count
        self._steps, self._resumed = np.frombuffer(mmap.mmap(-1, 16 * chains)).reshape(2, chains)

    def resume(self, chain: int | slice, step: int) -> None:
        self._steps[chain] = self._resumed[chain] = step

    def reached(self, chain: int | slice, step: int) -> None:
        self._steps[chain] = step

    def sampled(self, chain: int, sample: int) -> None:
        self._steps[chain] = sample * self._job.stride

    def _watch(self, finished: threading.Event) -> None:
        began, next_line, bar = time.monotonic(), FIRST_LOG_SECONDS, None
        next_status = 0.0
        if finished.wait(QUIET_SECONDS):
            return
        from tqdm import tqdm

        if sys.stderr.isatty() and not listeners:  # they have a bar of their own
            layout = "{desc} |{bar}| {postfix[0]}"
            bar = tqdm(total=1.0, desc=self._job.name, bar_format=layout, postfix=[""], leave=False)
        while not finished.wait(0.5):
            elapsed, share = time.monotonic() - began, self._steps.mean() / self._job.last_mark
            gained = share - self._resumed.mean() / self._job.last_mark
            left = tqdm.format_interval(elapsed * (1 - share) / gained) if gained > 0 else "?"
            status = f"{share:.0%} done, {left} left"
            if elapsed >= next_status:
                tell(share)
                next_status = elapsed + max(STATUS_SECONDS, elapsed / 100)
            if bar is not None:
                bar.n, bar.postfix = share, [status]
                bar.refresh()
            if elapsed >= next_line:
                log.info(status)
                next_line += min(next_line, LONGEST_LOG_SECONDS)
        if bar is not None:
            bar.close()

    @contextmanager
    def shown(self) -> Iterator[None]:
        finished = threading.Event()
        watcher = threading.Thread(target=self._watch, args=(finished,), daemon=True)
        watcher.start()
        try:
            yield
        finally:
            finished.set()
            watcher.join()
