"""Trial runs of the user's SPPARKS, which tell what a study of it costs and what it prints."""

import resource
import shutil
import sys
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from kmc_epr.base.errors import KmcEprError
from kmc_epr.cli.sizing import trial_memory_mb
from kmc_epr.formats.run_table import RunTable
from kmc_epr.formats.spparks_log import read_log
from kmc_epr.run.program_run import Refused, run_once, table_of
from kmc_epr.study.programs.program import Launch
from kmc_epr.study.programs.spparks import Spparks

LOG = "log.spparks"  # it echoes the commands, and is written row by row even without a terminal


class TrialRun(NamedTuple):
    table: RunTable | None  # None if it was stopped before its first row
    seconds: float  # of one core, that it took
    memory_mb: float
    share: float  # of a whole run that it made
    was_stopped: bool

    @property
    def is_lower_bound(self) -> bool:
        """Whether it was stopped, and nothing tells how much of the run was left."""
        return self.was_stopped and self.share == 1

    @property
    def whole_seconds(self) -> float:
        return self.seconds / self.share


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


def trial_run(program: Spparks, launch: Launch, longest_seconds: float) -> TrialRun:
    """Only a failure that the program does not explain leaves its folder, to be looked into."""
    folder = Path(tempfile.mkdtemp(prefix="kmc-epr-trial-"))
    ended = run_once(program, launch, folder, longest_seconds, trial_memory_mb())
    log, table, share = "", None, 1.0
    with suppress(FileNotFoundError):
        log = (ended.directory / LOG).read_text("utf-8", errors="replace")
    if ended.was_stopped:
        with suppress(KmcEprError):
            table = read_log(log, "the trial run", may_be_unfinished=True).table
        if table and 0 < table.duration < program.duration and not program.sets_own_time:
            share = table.duration / program.duration
    else:
        try:
            table = table_of(ended, program, launch)
        except Refused as refusal:
            shutil.rmtree(folder)
            raise _explained(refusal, log) from None
    shutil.rmtree(folder)
    largest = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss
    memory_mb = ended.ranks * largest / (1e6 if sys.platform == "darwin" else 1e3)
    return TrialRun(table, ended.core_seconds, memory_mb, share, ended.was_stopped)
