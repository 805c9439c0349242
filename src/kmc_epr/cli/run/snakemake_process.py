"""Snakemake and its jobs, as one group of processes that ends, or pauses, with `kmc-epr run`.

Left to itself at Ctrl-C, Snakemake waits for its jobs, and a compiled kernel heeds no signal.
"""

import os
import signal
import subprocess
import sys
from contextlib import ExitStack, suppress
from pathlib import Path
from types import FrameType
from typing import Self

from kmc_epr.cli.run.arguments import Request
from kmc_epr.cli.run.queues import can_cancel

CANCELLING_SECONDS = 60.0
PROGRAM = """
import os, signal, sys
from kmc_epr.base.workers import when_orphaned
when_orphaned(int(sys.argv.pop(1)), lambda: os.killpg(0, signal.SIGKILL))
from snakemake.cli import main
sys.argv[0] = "snakemake"
main()
"""


class Snakemake:
    """Without a `log`, it prints to the screen."""

    def __init__(self, request: Request, config: Path, log: Path | None) -> None:
        self._request, self._log = request, log
        self._arguments = request.command_line(config)

    def __enter__(self) -> Self:
        sys.stdout.flush()
        with ExitStack() as files:
            output = None
            if self._log:
                self._log.parent.mkdir(parents=True, exist_ok=True)
                output = files.enter_context(self._log.open("wb"))
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-c", PROGRAM, str(os.getpid()), *self._arguments],
                stdout=output,
                stderr=output,
                start_new_session=True,
            )
        self._at_ctrl_z = signal.signal(signal.SIGTSTP, self._pause)
        return self

    def _signal_all(self, number: int) -> None:
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(self._process.pid, number)

    def _pause(self, number: int, frame: FrameType | None) -> None:
        self._signal_all(signal.SIGSTOP)
        os.kill(os.getpid(), signal.SIGSTOP)
        self._signal_all(signal.SIGCONT)

    def ends_within(self, seconds: float) -> bool:
        with suppress(subprocess.TimeoutExpired):
            self._process.wait(seconds)
        return self._process.returncode is not None

    @property
    def succeeded(self) -> bool:
        return self._process.returncode == 0

    def __exit__(self, *exception: object) -> None:
        signal.signal(signal.SIGTSTP, self._at_ctrl_z)
        try:
            if not self._request.local_cores and not can_cancel(self._request):
                self._process.send_signal(signal.SIGINT)  # only Snakemake knows its jobs
                self.ends_within(CANCELLING_SECONDS)
        finally:
            self._signal_all(signal.SIGKILL)
            self._process.wait()
