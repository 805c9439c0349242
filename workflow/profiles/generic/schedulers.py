"""The commands of PBS Pro, SGE and LSF.

KMC_EPR_SCHEDULER is pbs, sge or lsf; by default it is told from the environment.
KMC_EPR_SUBMIT_OPTIONS adds options to each submission, such as a queue.
KMC_EPR_SGE_PE names SGE's shared-memory parallel environment (default: smp).
"""

import os
import shutil
from pathlib import Path

# A job leaves its id here when it succeeds, which needs no accounting database.
SUCCEEDED = Path(".snakemake/kmc-epr-succeeded").absolute()

JOB_ID_VARIABLE = {"pbs": "PBS_JOBID", "sge": "JOB_ID", "lsf": "LSB_JOBID"}
QUERY = {"pbs": ["qstat"], "sge": ["qstat", "-j"], "lsf": ["bjobs"]}
CANCEL = {"pbs": "qdel", "sge": "qdel", "lsf": "bkill"}


def scheduler() -> str:
    found = "sge" if "SGE_ROOT" in os.environ else "lsf" if shutil.which("bsub") else "pbs"
    name = os.environ.get("KMC_EPR_SCHEDULER", found).lower()
    if name not in QUERY:
        raise SystemExit(f"KMC_EPR_SCHEDULER is {name!r}; use one of {', '.join(QUERY)}")
    return name


def submit_command(name: str, cores: int, mb: int, minutes: int) -> list[str]:
    clock, logs = f"{minutes // 60}:{minutes % 60:02d}", str(SUCCEEDED.with_name("cluster-logs"))
    Path(logs).mkdir(parents=True, exist_ok=True)
    if name == "pbs":
        resources = ["-l", f"select=1:ncpus={cores}:mem={mb}mb", "-l", f"walltime={clock}:00"]
        return ["qsub", "-V", "-j", "oe", "-o", logs, *resources]
    if name == "sge":
        resources = ["-l", f"mem_free={-(-mb // cores)}M,h_rt={clock}:00"]
        slots = ["-pe", os.environ.get("KMC_EPR_SGE_PE", "smp"), str(cores)] * (cores > 1)
        return ["qsub", "-terse", "-V", "-j", "y", "-o", logs, *resources, *slots]
    resources = ["-n", str(cores), "-W", clock, "-R", f"span[hosts=1] rusage[mem={mb}MB]"]
    return ["bsub", "-o", f"{logs}/%J.log", *resources]
