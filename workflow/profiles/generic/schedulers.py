"""Which scheduler this is, and how to ask it. docs/schedulers.md lists the settings.

These scripts run on whichever python3 the login node has, so they keep to Python 3.6.
"""

import os
import shutil
import subprocess
from pathlib import Path

# A job leaves its number here when it succeeds, which needs no accounting database.
SUCCEEDED = Path(".snakemake/kmc-epr-succeeded").absolute()

CANCEL = {"pbs": "qdel", "torque": "qdel", "sge": "qdel", "lsf": "bkill"}
ANSWER_SECONDS = 60  # LSF's commands wait for ever while its server is down


def setting(variable: str, choices: "list[str]") -> str:
    """One of the choices, or nothing if the variable is not set."""
    value = os.environ.get(variable, "").lower()
    if value and value not in choices:
        raise SystemExit(f"{variable} is {value!r}; use one of {', '.join(choices)}")
    return value


def scheduler() -> str:
    """Torque passes as `pbs` here, since it differs only in how a job is submitted."""
    found = "sge" if "SGE_ROOT" in os.environ else "lsf" if shutil.which("bsub") else "pbs"
    return setting("KMC_EPR_SCHEDULER", list(CANCEL)) or found


def require(program: str) -> None:
    if not shutil.which(program):
        raise SystemExit(f"{program} is not on the PATH. Is KMC_EPR_SCHEDULER right for this site?")


def ask(*command: str) -> str:
    """All that a command prints, or nothing if it is missing or takes too long."""
    try:
        return subprocess.run(
            command,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            errors="replace",
            timeout=ANSWER_SECONDS,
            check=False,
        ).stdout
    except (OSError, subprocess.TimeoutExpired):
        return ""
