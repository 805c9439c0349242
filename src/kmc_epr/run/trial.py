"""The one short run from which `init --program` learns a script's columns, its steps and cost."""

import resource
import shutil
import sys
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from kmc_epr.base.errors import KmcEprError
from kmc_epr.formats.run_table import RunTable
from kmc_epr.formats.spparks_log import read_log
from kmc_epr.programs.program import Launch, Splitting
from kmc_epr.programs.spparks import Spparks
from kmc_epr.run.program_run import Refused, run_once, table_of

LONGEST_SECONDS = 15.0
ROWS = 40  # so that a run that is cut short has shown its pace
LOG = "log.spparks"  # it echoes the commands, and is written row by row even without a terminal


class TrialRun(NamedTuple):
    table: RunTable | None  # None if it was stopped before its first row
    seconds: float  # of one core, for a whole run
    memory_mb: float
    share: float  # of a whole run that it made
    was_stopped: bool

    @property
    def is_lower_bound(self) -> bool:
        """Whether it was stopped, and nothing tells how much of the run was left."""
        return self.was_stopped and self.share == 1


def _explained(refusal: Refused, log: str) -> KmcEprError:
    """The log echoes each command, so the one before the error is at fault."""
    lines = [line.strip() for line in log.splitlines() if not line.startswith("ERROR")]
    last = next(filter(None, lines[::-1]), "")
    if last.startswith("sector "):
        return KmcEprError(
            "its application takes no `sector` command, so it is not split, and has no splitting "
            f"error to measure ({refusal})"
        )
    return KmcEprError(f"the trial run stopped{f' after `{last[:80]}`' if last else ''}: {refusal}")


def trial(program: Spparks, splitting: Splitting) -> TrialRun:
    """Only a failure that the program does not explain leaves its folder, to be looked into."""
    launch = Launch(splitting, seed=1, every=program.duration / ROWS)
    folder = Path(tempfile.mkdtemp(prefix="kmc-epr-trial-"))
    ended = run_once(program, launch, folder, LONGEST_SECONDS)
    log, table, share = "", None, 1.0
    with suppress(FileNotFoundError):
        log = (ended.directory / LOG).read_text("utf-8", errors="replace")
    if ended.was_stopped:
        with suppress(KmcEprError):
            table = read_log(log, "the trial run", may_be_unfinished=True).table
        # Some applications set their own run time, so the script may not tell.
        if table and 0 < table.duration < program.duration:
            share = table.duration / program.duration
    else:
        try:
            table = table_of(ended, program, launch)
        except Refused as refusal:
            shutil.rmtree(folder)
            raise _explained(refusal, log) from None
    shutil.rmtree(folder)
    largest = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss
    memory_mb = splitting.ranks * largest / (1e6 if sys.platform == "darwin" else 1e3)
    seconds = ended.seconds * splitting.ranks / share
    return TrialRun(table, seconds, memory_mb, share, ended.was_stopped)
