"""Runs many short chains a bundle at a time. A bundle has one chunk, and is its own checkpoint."""

import json
import zlib
from contextlib import suppress
from pathlib import Path

import numpy as np
import zarr

from kmc_epr.run.checkpoints import DAMAGE, remove_chunks
from kmc_epr.run.progress import Progress
from kmc_epr.run.sampling import sample_in_memory
from kmc_epr.study.cost import chain_seconds
from kmc_epr.study.jobs import Job

BUNDLE_SECONDS, BUNDLE_BYTES = 2.0, 2**26
BYTES_PER_SAMPLE = 1024
FEWEST_BUNDLES = 8  # so that cores can share them


def bundle_size(job: Job) -> int:
    """The chains in a bundle: 1 where they are few or long, and each has its checkpoints."""
    if job.chain_count < 2 * FEWEST_BUNDLES:
        return 1
    lattices = 1 + len(job.kept_samples)
    size = 4 * job.point.lattice.sites * lattices + BYTES_PER_SAMPLE * job.samples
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
    """Runs a bundle, unless its receipt shows that the arrays hold it. Returns its events."""
    rows = slice(chains.start, chains.stop)
    with suppress(OSError, *DAMAGE):
        saved = json.loads(receipt.read_bytes())
        if saved["checksum"] == _checksum(arrays, rows):
            progress.resume(rows, job.last_mark)
            return saved["events"]
    samples, events = sample_in_memory(job, threads, chains)
    remove_chunks(receipt.parent, arrays, chains.start // arrays["final_state"].chunks[0])
    for name, values in samples.items():
        arrays[name][rows] = values
    receipt.write_text(json.dumps({"events": events, "checksum": _checksum(arrays, rows)}))
    progress.reached(rows, job.last_mark)
    return events
