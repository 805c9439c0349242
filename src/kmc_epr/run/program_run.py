"""One run of the user's program, in a folder of its own."""

import errno
import os
import re
import select
import shutil
import signal
import subprocess
import threading
import time
import tty
from collections import deque
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import IO

import psutil

from kmc_epr.base import limits
from kmc_epr.base.amounts import duration
from kmc_epr.base.errors import KmcEprError
from kmc_epr.base.machine import core_count, free_disk_mb
from kmc_epr.base.workers import kill_family
from kmc_epr.formats.run_table import RunTable
from kmc_epr.study.programs.program import Launch, Program

# Snakemake runs a job without MPI as a step of Slurm's. A binary that saw that would take itself
# for a rank that srun has started, and fail.
OF_A_STEP = ("SLURM_STEP", "SLURM_PROCID", "PMI_", "PMIX_")
# From a job with MPI it takes these away, and without them mpirun cannot find its nodes.
OF_THE_JOB = ("NODELIST", "JOB_NODELIST", "NNODES", "TASKS_PER_NODE", "JOB_CPUS_PER_NODE")

OUTPUT, ERRORS = "output.txt", "errors.txt"
TICK_SECONDS, LAST_LINES, LAST_BYTES = 0.25, 4, 2**16


@cache
def _allocation() -> dict[str, str]:
    names = [f"SLURM_{name}" for name in OF_THE_JOB]
    for process in psutil.Process().parents():
        with suppress(psutil.Error):
            if names[0] in (theirs := process.environ()):
                return {name: theirs[name] for name in names if name in theirs}
    return {}


def environment() -> dict[str, str] | None:
    """None stands for our own."""
    if "SLURM_JOB_ID" not in os.environ:
        return None
    is_step = "SLURM_STEP_ID" in os.environ
    kept = {k: v for k, v in os.environ.items() if not (is_step and k.startswith(OF_A_STEP))}
    return _allocation() | kept


class Refused(KmcEprError):
    """The program has stopped itself, with this line."""


class Crashed(KmcEprError):
    """A signal has ended the run, as for a fault in it, or for lack of memory or time."""


@dataclass(frozen=True)
class Ended:
    folder: Path  # with its OUTPUT and ERRORS
    status: int
    seconds: float
    was_stopped: bool  # since its time was up, or it printed or grew too much
    directory: Path  # where it ran
    ranks: int

    @property
    def core_seconds(self) -> float:
        """Outside Slurm, its ranks are taken to share this machine's cores."""
        cores = self.ranks if "SLURM_JOB_ID" in os.environ else min(self.ranks, core_count())
        return self.seconds * cores


def _is_flooded(folder: Path) -> bool:
    return sum((folder / name).stat().st_size for name in (OUTPUT, ERRORS)) > limits.OUTPUT_BYTES


def _set_up(program: Program, launch: Launch, folder: Path) -> Path:
    """Returns the working directory, which lies deep enough for any `../` to stay in the folder."""
    shutil.rmtree(folder, ignore_errors=True)
    scripts = program.scripts(launch)
    names = [*scripts, *program.folders, *(file.name for file in program.inputs)]
    depth = 1 + max((Path(name).parts.count("..") for name in names), default=0)
    directory = folder.absolute().joinpath(*["run"] * depth)
    for name in (*program.folders, *(str(Path(name).parent) for name in scripts), "."):
        (directory / name).mkdir(parents=True, exist_ok=True)
    for name, text in scripts.items():
        (directory / name).write_text(text, encoding="utf-8")
    for file in program.inputs:
        file.provide(directory)
    return directory


@contextmanager
def _ending_with_us(process: subprocess.Popen) -> Iterator[None]:
    """Kills the program and its ranks at a signal that kills us, or at an exception."""

    def end_both(number: int, _: object) -> None:
        kill_family(process.pid)
        signal.signal(number, signal.SIG_DFL)
        os.kill(os.getpid(), number)

    is_main = threading.current_thread() is threading.main_thread()
    deadly = [n for n in (signal.SIGINT, signal.SIGTERM) if signal.getsignal(n) == signal.SIG_DFL]
    for number in deadly if is_main else ():
        signal.signal(number, end_both)
    try:
        yield
    finally:
        for number in deadly if is_main else ():
            signal.signal(number, signal.SIG_DFL)
        if process.returncode is None:
            kill_family(process.pid)
            process.wait()


def _channel(program: Program) -> tuple[int, int]:
    """To a terminal, C prints line by line. Elsewhere an abort loses the lines that tell why."""
    if program.needs_terminal:
        with suppress(OSError):
            ours, theirs = os.openpty()
            tty.setraw(theirs)
            return ours, theirs
    return os.pipe()


def _memory_mb(process: subprocess.Popen) -> float:
    with suppress(psutil.Error):  # one of them has just ended
        own = psutil.Process(process.pid)
        return sum(one.memory_info().rss for one in (own, *own.children(recursive=True))) / 1e6
    return 0.0


def _ends_by_itself(
    process: subprocess.Popen, channel: int, copy: IO[bytes], timeout: float, most_mb: float | None
) -> bool:
    """Copies what it prints, until it ends."""
    while timeout > 0:
        if _is_flooded(Path(copy.name).parent) or (most_mb and _memory_mb(process) > most_mb):
            return False
        began = time.monotonic()
        if select.select([channel], [], [], TICK_SECONDS)[0]:
            printed = b""
            with suppress(OSError):  # as a terminal ends
                printed = os.read(channel, 2**16)
            if not printed:
                break
            copy.write(printed)
        elif process.poll() is not None:  # something that it started still has the channel
            break
        timeout -= min(time.monotonic() - began, 2 * TICK_SECONDS)  # Ctrl-Z may have paused us all
    with suppress(subprocess.TimeoutExpired):
        process.wait(max(timeout, 0))
    return process.returncode is not None


def run_once(
    program: Program, launch: Launch, folder: Path, timeout: float, most_mb: float | None = None
) -> Ended:
    directory, began = _set_up(program, launch, folder), time.monotonic()
    with ExitStack() as held:
        output, errors = (held.enter_context((folder / n).open("wb")) for n in (OUTPUT, ERRORS))
        ours, theirs = _channel(program)
        held.callback(os.close, ours)
        with os.fdopen(theirs, "wb") as screen:
            process = subprocess.Popen(
                program.command(launch),
                cwd=directory,
                env=environment(),
                stdin=subprocess.DEVNULL,
                stdout=screen,
                stderr=errors,
            )
        with _ending_with_us(process):
            was_stopped = not _ends_by_itself(process, ours, output, timeout, most_mb)
    seconds, ranks = time.monotonic() - began, launch.splitting.ranks
    return Ended(folder, process.returncode, seconds, was_stopped, directory, ranks)


def _lines(*paths: Path) -> Iterator[str]:
    for path in paths:
        with path.open(encoding="utf-8", errors="replace") as file:
            yield from (line.strip()[:200] for line in file if line.strip())


def _keep_only_the_end(path: Path) -> None:
    with path.open("rb") as file:
        file.seek(max(path.stat().st_size - LAST_BYTES, 0))
        end = file.read()
    path.write_bytes(end)


def _is_disk_full(ended: Ended) -> bool:
    """Under a quota, or once the program has tidied up, only the system's own words show it."""
    signs = (os.strerror(errno.ENOSPC), os.strerror(errno.EDQUOT))
    last = deque(_lines(ended.folder / OUTPUT, ended.folder / ERRORS), LAST_LINES)
    return free_disk_mb(ended.folder) < 1 or any(sign in line for sign in signs for line in last)


def failure(ended: Ended, problem: str) -> KmcEprError:
    if _is_disk_full(ended):
        shutil.rmtree(ended.folder)  # its files may be what has filled it
        return KmcEprError(f"the disk is full, so free some space; {problem}")
    output, errors = ended.folder / OUTPUT, ended.folder / ERRORS
    last = [f"  {line}" for path in (output, errors) for line in deque(_lines(path), LAST_LINES)]
    printed = ["It printed last:", *last] if last else ["It printed nothing."]
    where = f"The run's log is {output}, with {ERRORS} and its files beside it."
    if ended.status > 0:
        where += " If it lacks one of yours, list that in model.files."
    kind = Crashed if ended.status < 0 else KmcEprError
    return kind("\n".join([problem, *printed, where]))


def table_of(ended: Ended, program: Program, launch: Launch) -> RunTable:
    """Raises `Refused`, or an error that shows what the run printed."""
    name = f"the run with seed {launch.seed}"
    if _is_flooded(ended.folder):
        for file in (OUTPUT, ERRORS):
            _keep_only_the_end(ended.folder / file)
        limit = f"the limit of {limits.OUTPUT_BYTES / 1e6:g} MB of output"
        raise failure(ended, f"{name} was stopped at {limit}; it must end, and print fewer rows")
    if ended.was_stopped:
        raise failure(
            ended,
            f"{name} seems to hang, and was stopped after {duration(ended.seconds)}; if it needs "
            "longer, set model.timeout, in seconds",
        )
    problem = f"{name} failed, with exit status {ended.status}"
    if ended.status < 0:
        problem = f"{name} crashed, by signal {-ended.status} ({signal.strsignal(-ended.status)})"
    elif not ended.status:
        try:
            return program.read(ended.folder / OUTPUT, launch, name)
        except KmcEprError as error:
            problem = str(error)
    printed = _lines(ended.folder / OUTPUT, ended.folder / ERRORS)
    refusal = next(filter(re.compile(r"ERROR\b").match, printed), None)
    if refusal and not _is_disk_full(ended):
        raise Refused(re.sub(r" \(\S+\.\w+:\d+\)$", "", refusal))  # without its source's line
    raise failure(ended, problem)
