"""Runs many short chains a bundle at a time. A bundle has one chunk, and is its own checkpoint."""

import json
import zlib
from pathlib import Path

import numpy as np
import zarr

from kmc_epr.execution.progress import Progress
from kmc_epr.execution.sampling import sample_in_memory
from kmc_epr.study.cost import chain_seconds
from kmc_epr.study.jobs import Job

BUNDLE_SECONDS, BUNDLE_BYTES = 2.0, 2**26
BYTES_PER_SAMPLE = 1024
FEWEST_BUNDLES = 8  # so that cores can share them


def bundle_size(job: Job) -> int:
    """1 where chains are few or long; they then have checkpoints of their own."""
    size = 4 * job.point.lattice.sites + BYTES_PER_SAMPLE * job.samples
    if job.chain_count < 2 * FEWEST_BUNDLES:
        return 1
    most = min(BUNDLE_SECONDS / chain_seconds(job, job.point.system()), BUNDLE_BYTES / size)
    return max(min(int(most), -(-job.chain_count // FEWEST_BUNDLES)), 1)


def _checksum(arrays: dict[str, zarr.Array], chains: slice) -> int:
    return zlib.crc32(
        b"".join(np.asarray(arrays[name][chains]).tobytes() for name in sorted(arrays))
    )


def run_bundle(
    job: Job,
    chains: range,
    threads: int,
    arrays: dict[str, zarr.Array],
    receipt: Path,
    progress: Progress,
) -> int:
    """Unless the receipt shows that the arrays hold it already. Returns its events."""
    rows = slice(chains.start, chains.stop)
    try:
        saved = json.loads(receipt.read_bytes())
        if saved["checksum"] == _checksum(arrays, rows):
            progress.resume(rows, job.last_mark)
            return saved["events"]
    except (OSError, ValueError, KeyError, TypeError, RuntimeError):
        pass
    samples, events = sample_in_memory(job, threads, chains)
    for name, values in samples.items():
        # Zarr would read an old chunk before it overwrites part of it.
        for chunk in (receipt.parent / "store" / name).glob(
            f"{chains.start // arrays[name].chunks[0]}.*"
        ):
            chunk.unlink()
        arrays[name][rows] = values
    receipt.write_text(json.dumps({"events": events, "checksum": _checksum(arrays, rows)}))
    progress.reached(rows, job.last_mark)
    return events
