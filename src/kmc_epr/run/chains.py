"""Runs a job's chains into a trace store, from which a killed job resumes.

A long chain has checkpoints. Many short ones run a bundle at a time, which shares a chunk.
"""

import json
import logging
import shutil
import zlib
from contextlib import suppress
from pathlib import Path

import numpy as np
import zarr

from kmc_epr.base.workers import share_cores
from kmc_epr.run import layout
from kmc_epr.run.checkpoints import CHUNK_BYTES, CHUNK_SAMPLES, DAMAGE, StoreRecorder, remove_chunks
from kmc_epr.run.labels import own_label
from kmc_epr.run.sampling import sample_chains, sample_in_memory
from kmc_epr.run.store import add_array, add_values, publish, staging_path
from kmc_epr.study.jobs import LatticeJob

log = logging.getLogger(__name__)

BUNDLE_SECONDS, BUNDLE_BYTES = 2.0, 2**26
BYTES_PER_SAMPLE = 1024
FEWEST_BUNDLES = 8  # so that cores can share them


def bundle_size(job: LatticeJob) -> int:
    """The chains in a bundle: 1 where they are few or long."""
    if job.chain_count < 2 * FEWEST_BUNDLES:
        return 1
    lattices = 1 + len(job.kept_samples)
    size = 4 * job.point.lattice.sites * lattices + BYTES_PER_SAMPLE * job.samples
    most = min(BUNDLE_SECONDS * job.chain_count / job.cost.seconds, BUNDLE_BYTES / size)
    return max(min(int(most), -(-job.chain_count // FEWEST_BUNDLES)), 1)


def _checksum(arrays: dict[str, zarr.Array], chains: slice) -> int:
    return zlib.crc32(
        b"".join(np.asarray(arrays[name][chains]).tobytes() for name in sorted(arrays))
    )


def _run_bundle(
    job: LatticeJob, chains: range, threads: int, arrays: dict[str, zarr.Array], receipt: Path
) -> int:
    """Runs a bundle, unless its receipt shows that the arrays hold it. Returns its events."""
    rows = slice(chains.start, chains.stop)
    with suppress(OSError, *DAMAGE):
        saved = json.loads(receipt.read_bytes())
        if saved["checksum"] == _checksum(arrays, rows):
            return saved["events"]
    samples, events = sample_in_memory(job, threads, chains)
    remove_chunks(receipt.parent, arrays, chains.start // arrays["final_state"].chunks[0])
    for name, values in samples.items():
        arrays[name][rows] = values
    receipt.write_text(json.dumps({"events": events, "checksum": _checksum(arrays, rows)}))
    log.info("chains %d to %d of %d are done", chains.start, chains.stop - 1, job.chain_count)
    return events


def _unfinished_arrays(job: LatticeJob, work: Path) -> dict[str, zarr.Array]:
    """The arrays of an interrupted run, if it has left a checkpoint and they can be opened."""
    if not any(work.glob("chain*")):
        return {}
    arrays = {}
    try:
        group = zarr.open_group(work / "store", mode="r+", zarr_format=2, use_consolidated=False)
        traces = [trace.name for trace in layout.traces(job)]
        for name in (*traces, *layout.lattice_dimensions(job)):
            array = zarr.open_array(group.store, path=name, zarr_format=2)
            arrays[name] = array.with_config({"write_empty_chunks": True})
    except (FileNotFoundError, ValueError) as error:
        log.warning("the unfinished store cannot be used, so the job starts again (%s)", error)
        return {}
    return arrays


def _new_arrays(job: LatticeJob, work: Path) -> dict[str, zarr.Array]:
    shutil.rmtree(work, ignore_errors=True)
    group = zarr.create_group(work / "store", zarr_format=2)
    coordinates, bundle = layout.coordinates(job), bundle_size(job)
    for name, (dimensions, values) in coordinates.items():
        add_values(group, name, dimensions, values)
    arrays, lattice, dtype = {}, job.point.lattice, job.point.rates().state_type
    most_frames = max(CHUNK_BYTES // (bundle * lattice.sites * np.dtype(dtype).itemsize), 1)
    for name, dimensions in layout.lattice_dimensions(job).items():
        kept = [len(job.kept_samples)] if layout.FRAME_TIME in dimensions else []
        shape = (job.chain_count, *kept, *lattice.state_shape)
        chunks = (bundle, *(min(count, most_frames) for count in kept), *lattice.state_shape)
        arrays[name] = add_array(group, name, dimensions, shape, dtype, chunks)
    for trace in layout.traces(job):
        dimensions = layout.sample_dimensions(trace)
        shape = tuple(len(coordinates[dimension][1]) for dimension in dimensions)
        chunks = (bundle, min(job.samples, CHUNK_SAMPLES), *shape[2:])
        dtype = np.float32 if trace.bins else np.float64
        arrays[trace.name] = add_array(group, trace.name, dimensions, shape, dtype, chunks)
    for name in job.point.extras.functions:
        arrays[name].attrs.update(own_label(name))
    return arrays


def run_chains(job: LatticeJob, path: Path, cores: int) -> None:
    work = staging_path(path)
    arrays = _unfinished_arrays(job, work) or _new_arrays(job, work)
    bundle = arrays["final_state"].chunks[0]  # an unfinished store keeps the size that it has

    def run(number: int, threads: int) -> int:
        if bundle > 1:
            chains = range(job.chain_count)[number * bundle :][:bundle]
            return _run_bundle(job, chains, threads, arrays, work / f"chains{number}.json")
        recorder = StoreRecorder(arrays, number, work / f"chain{number}.npz", job.last_mark)
        sample_chains(job, threads, {number: recorder})
        return recorder.events

    events = sum(share_cores(run, -(-job.chain_count // bundle), cores))
    publish(work / "store", path, layout.attributes(job, events))
    shutil.rmtree(work)
    log.info("done: %d events", events)
