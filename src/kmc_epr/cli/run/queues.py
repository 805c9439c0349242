"""A study's submissions to a cluster, which outlive a run that is killed."""

import json
import os
import shlex
import shutil
import subprocess
import sys
import time
import uuid
from dataclasses import asdict, dataclass
from pathlib import Path

from kmc_epr.base.errors import KmcEprError
from kmc_epr.cli.run.arguments import Request

SUBMITTED_VARIABLE = "KMC_EPR_SUBMITTED"  # the generic profile lists its jobs in this file
ANSWER_SECONDS = 120
LONGEST_PREFIX = 50  # of a job's name, for the Slurm executor
FIRST_PAUSE, LONGEST_PAUSE = 2.0, 60.0
# What can send a job to another cluster: the Slurm executor's resources, and sbatch's variables.
CLUSTER_RESOURCES = ("cluster", "clusters", "slurm_cluster")
CLUSTER_VARIABLES = ("SBATCH_CLUSTERS", "SLURM_CLUSTERS")
USERS_FILTERS = ("SQUEUE_", "SCANCEL_")  # variables that begin so can hide jobs


def _ask(*command: str, directory: str | None = None) -> str:
    unfiltered = {k: v for k, v in os.environ.items() if not k.startswith(USERS_FILTERS)}
    try:
        return subprocess.run(
            command,
            cwd=directory,
            env=unfiltered,
            capture_output=True,
            text=True,
            check=True,
            timeout=ANSWER_SECONDS,
        ).stdout
    except (OSError, subprocess.SubprocessError) as error:
        said = getattr(error, "stderr", None) or error
        raise KmcEprError(f"{Path(command[0]).name} failed: {str(said).strip()}") from error


@dataclass(frozen=True)
class SlurmQueue:
    tag: str  # in the name of each job
    spans_clusters: bool = False  # to ask them all needs Slurm's database, which a site may lack

    @property
    def _scope(self) -> list[str]:
        return [f"--user={os.getuid()}", *(["--clusters=all"] if self.spans_clusters else [])]

    def live_jobs(self) -> list[str]:
        """Lists each job's name, also in hidden partitions."""
        listed = _ask("squeue", "--noheader", "--all", *self._scope, "--format=%j")
        return [line.strip() for line in listed.splitlines() if self.tag in line]

    def cancel(self) -> None:
        """Cancels by name: on another cluster, the same id is another job's."""
        for name in sorted(set(self.live_jobs())):
            _ask("scancel", *self._scope, f"--name={name}")


@dataclass(frozen=True)
class GenericQueue:
    submitted: str  # the file of ids
    status_command: list[str]
    cancel_command: list[str]
    directory: str

    def _ids(self) -> list[str]:
        return Path(self.submitted).read_text().split()

    def live_jobs(self) -> list[str]:
        states = {n: _ask(*self.status_command, n, directory=self.directory) for n in self._ids()}
        live = [job for job, state in states.items() if state.strip() == "running"]
        Path(self.submitted).write_text("".join(f"{job}\n" for job in live))
        return live

    def cancel(self) -> None:
        """Cancels all jobs unasked, which is quick, and fails for those that have ended."""
        if jobs := self._ids():
            command = [*self.cancel_command, *jobs]
            subprocess.run(command, cwd=self.directory, capture_output=True, check=False)


def _names_a_cluster(request: Request) -> bool:
    parsed = request.parsed
    given = [parsed.default_resources or {}, *(parsed.set_resources or {}).values()]
    names = {name for resources in given for name in resources}
    return bool(names & set(CLUSTER_RESOURCES)) or any(map(os.environ.get, CLUSTER_VARIABLES))


def _uses_generic_profile(request: Request) -> bool:
    parsed = request.parsed
    return parsed.executor == "cluster-generic" and all(
        str(getattr(parsed, f"cluster_generic_{name}_cmd")).endswith(f"{name}.py")
        for name in ("submit", "status", "cancel")
    )


def can_cancel(request: Request) -> bool:
    """Whether `Submissions` can find its jobs."""
    return request.parsed.executor == "slurm" or _uses_generic_profile(request)


class Submissions:
    """A run's submissions. How to find them is written into a folder before any is made."""

    def __init__(self, folder: Path) -> None:
        self._folder, self._record = folder, folder / "queue.json"

    def _queue(self) -> SlurmQueue | GenericQueue | None:
        if not self._record.exists():
            return None
        fields = json.loads(self._record.read_bytes())
        return SlurmQueue(**fields) if "tag" in fields else GenericQueue(**fields)

    def track(self, request: Request) -> Request:
        """The request, changed so that its jobs can be found."""
        if not can_cancel(request):
            return request
        self._folder.mkdir(exist_ok=True)
        parsed = request.parsed
        queue: SlurmQueue | GenericQueue
        if parsed.executor == "slurm":
            queue = SlurmQueue(f"kmc-epr-{uuid.uuid4().hex[:8]}", _names_a_cluster(request))
            users = parsed.slurm_jobname_prefix  # if it is not given, a marker and not None
            prefix = (
                f"{users}-{queue.tag}"[-LONGEST_PREFIX:] if isinstance(users, str) else queue.tag
            )
            request = request.adding("--slurm-jobname-prefix", prefix)
        else:
            (submitted := self._folder / "submitted").touch()
            os.environ[SUBMITTED_VARIABLE] = str(submitted)
            commands = (parsed.cluster_generic_status_cmd, parsed.cluster_generic_cancel_cmd)
            status, cancel = map(shlex.split, commands)
            queue = GenericQueue(str(submitted), status, cancel, str(request.directory.absolute()))
        (fresh := self._record.with_suffix(".new")).write_text(json.dumps(asdict(queue)))
        fresh.replace(self._record)
        return request

    def wait_for_earlier(self, is_forced: bool) -> None:
        """Waits for the submissions of a killed run, which go on and need not be made again."""
        queue, pause = self._queue(), FIRST_PAUSE
        try:
            while queue and not is_forced and (jobs := queue.live_jobs()):
                if pause == FIRST_PAUSE:
                    print(
                        f"Waiting for {len(jobs)} submission(s) that an earlier run left in the "
                        "queue. Ctrl-C cancels them.",
                        flush=True,
                    )
                time.sleep(pause)
                pause = min(1.2 * pause, LONGEST_PAUSE)
        except KmcEprError as error:
            raise KmcEprError(
                f"an earlier run may have left jobs in the queue, but {error}\n"
                "To go on all the same, add --force."
            ) from error
        self.forget()

    def cancel(self) -> None:
        try:
            if queue := self._queue():
                queue.cancel()
        except KmcEprError as error:
            print(f"\nwarning: jobs may still be in the queue, as {error}", file=sys.stderr)

    def forget(self) -> None:
        shutil.rmtree(self._folder, ignore_errors=True)
