"""Snakemake and its jobs, as one group of processes that ends, or pauses, with `kmc-epr run`.

Left to itself at Ctrl-C, Snakemake waits for its jobs, and a compiled kernel heeds no signal.
"""

import os
import signal
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path

from kmc_epr.base.workers import signal_group
from kmc_epr.cli.run.arguments import Request
from kmc_epr.cli.run.queues import can_cancel

CANCELLING_SECONDS = 60.0
PROGRAM = """
import os, signal, sys, threading
from kmc_epr.base.garbage import collect_seldom
from kmc_epr.base.workers import signal_group, when_orphaned
collect_seldom()
when_orphaned(int(sys.argv.pop(1)), lambda: signal_group(os.getpid(), signal.SIGKILL))
from snakemake.cli import main
sys.argv[0] = "snakemake"
try:
    main()
finally:  # its scheduler leaves a timer, for which the exit would wait a second
    for thread in threading.enumerate():
        if isinstance(thread, threading.Timer):
            thread.cancel()
"""


def ends_within(process: subprocess.Popen, seconds: float) -> bool:
    with suppress(subprocess.TimeoutExpired):
        process.wait(seconds)
    return process.returncode is not None


@contextmanager
def running_snakemake(
    request: Request, config: Path, log: Path | None
) -> Iterator[subprocess.Popen]:
    """Starts Snakemake, which prints to its `log` or else to the screen."""
    command = [sys.executable, "-P", "-c", PROGRAM, str(os.getpid()), *request.command_line(config)]
    sys.stdout.flush()
    if log:
        log.parent.mkdir(parents=True, exist_ok=True)
    with log.open("wb") if log else nullcontext() as output:
        process = subprocess.Popen(command, stdout=output, stderr=output, start_new_session=True)

    def signal_all(number: int) -> None:
        signal_group(process.pid, number)

    def pause(*_: object) -> None:
        signal_all(signal.SIGSTOP)
        os.kill(os.getpid(), signal.SIGSTOP)
        signal_all(signal.SIGCONT)

    at_ctrl_z = signal.signal(signal.SIGTSTP, pause)
    try:
        yield process
    finally:
        signal.signal(signal.SIGTSTP, at_ctrl_z)
        try:
            if not request.local_cores and not can_cancel(request):
                process.send_signal(signal.SIGINT)  # only Snakemake knows its jobs
                ends_within(process, CANCELLING_SECONDS)
        finally:
            signal_all(signal.SIGKILL)
            process.wait()
