"""A workflow job that runs chains into a trace store."""

import logging
import shutil
from pathlib import Path

import numpy as np
import zarr

from kmc_epr.base.workers import share_cores
from kmc_epr.run import layout
from kmc_epr.run.bundles import bundle_size, run_bundle
from kmc_epr.run.checkpoints import CHUNK_BYTES, CHUNK_SAMPLES, StoreRecorder
from kmc_epr.run.labels import own_label
from kmc_epr.run.progress import Progress
from kmc_epr.run.sampling import sample_chains
from kmc_epr.run.store import add_array, add_values, publish, staging_path
from kmc_epr.study.jobs import Job

log = logging.getLogger(__name__)


def _unfinished_arrays(job: Job, work: Path) -> dict[str, zarr.Array]:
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


def _new_arrays(job: Job, work: Path) -> dict[str, zarr.Array]:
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


def run_sampling_job(job: Job, path: Path, cores: int) -> None:
    work, progress = staging_path(path), Progress(job)
    arrays = _unfinished_arrays(job, work) or _new_arrays(job, work)
    bundle = arrays["final_state"].chunks[0]  # an unfinished store keeps the size that it has

    def run(number: int, threads: int) -> int:
        if bundle > 1:
            chains = range(job.chain_count)[number * bundle :][:bundle]
            return run_bundle(job, chains, threads, arrays, work / f"chains{number}.json", progress)
        recorder = StoreRecorder(arrays, number, work / f"chain{number}.npz", progress)
        sample_chains(job, threads, {number: recorder})
        return recorder.events

    with progress.shown():
        events = sum(share_cores(run, -(-job.chain_count // bundle), cores))
    publish(work / "store", path, layout.attributes(job, events))
    shutil.rmtree(work)
    log.info("done: %d events", events)
