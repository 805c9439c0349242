"""Words a job's memory as the site counts it: for the whole job, or for each of its cores."""

import os
import re

from schedulers import ask, setting

SGE_RESOURCES = ("mem_free", "m_mem_free", "virtual_free", "h_rss", "h_vmem")
# SGE multiplies these limits by the slots, even where it does not book them.
SGE_LIMITS = ("h_rss", "s_rss", "h_vmem", "s_vmem", "h_data", "s_data")
SGE_ADDRESS_SPACE = ("h_vmem", "s_vmem")

# Address space that libraries map but never fill, in Snakemake and in each core's process.
UNUSED_MB = 512
UNUSED_MB_PER_CORE = 512


def _share(mb: int, cores: int, seems_per_core: bool) -> int:
    unit = setting("KMC_EPR_MEMORY_PER", ["job", "core"])
    per_core = unit == "core" if unit else seems_per_core
    return -(-mb // cores) if per_core else mb


def lsf_memory(mb: int, cores: int) -> str:
    parameters = ask("bparams", "-a") if cores > 1 else ""
    per_task = re.search(r"(?im)^\s*RESOURCE_RESERVE_PER_(TASK|SLOT)\s*=\s*Y", parameters)
    return f"rusage[mem={_share(mb, cores, bool(per_task))}MB]"


def sge_memory(mb: int, cores: int) -> str:
    # The columns are name, shortcut, type, relation, requestable, consumable, default and urgency.
    rows = [line.split() for line in ask("qconf", "-sc").splitlines()]
    site = {row[0]: (row[4].upper(), row[5].upper()) for row in rows if len(row) >= 8}

    def is_expected(name: str) -> bool:
        requestable, consumable = site.get(name, ("NO", "NO"))
        return requestable == "FORCED" or (requestable == "YES" and consumable != "NO")

    def request(name: str) -> str:
        _, consumable = site.get(name, ("YES", "YES"))
        per_slot = consumable == "YES" or (consumable == "NO" and name in SGE_LIMITS)
        unused = UNUSED_MB + cores * UNUSED_MB_PER_CORE if name in SGE_ADDRESS_SPACE else 0
        return f"{name}={_share(mb + unused, cores, per_slot)}M"

    chosen = os.environ.get("KMC_EPR_SGE_MEMORY", "").replace(",", " ").split()
    names = chosen or list(filter(is_expected, SGE_RESOURCES)) or ["mem_free"]
    return ",".join(map(request, names))
