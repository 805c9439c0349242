"""Runs a job's chains into a trace store, from which a killed job resumes.

A long chain has checkpoints. Many short ones run a bundle at a time, which shares a chunk.
"""

import json
import logging
import shutil
import time
import zipfile
import zlib
from collections import Counter
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from kmc_epr.base.amounts import duration
from kmc_epr.base.arrays import Array
from kmc_epr.base.workers import share_cores
from kmc_epr.methods.protocol import Samples
from kmc_epr.run import layout
from kmc_epr.run.labels import own_label
from kmc_epr.run.sampling import ChainState, join, sample_chains, sample_in_memory
from kmc_epr.run.store import add_array, add_values, publish, staging_path
from kmc_epr.study.jobs import LatticeJob

log = logging.getLogger(__name__)

CHUNK_SAMPLES, CHUNK_BYTES = 2**13, 2**22
HELD = "held"  # with a sample's number, it names one of those lattices in a checkpoint
# A checkpoint follows a tenth of the time so far, within these limits in seconds.
SHORTEST_INTERVAL, LONGEST_INTERVAL = 2.0, 300.0
# What reading a damaged checkpoint or chunk can raise.
DAMAGE = (ValueError, KeyError, TypeError, EOFError, RuntimeError, zipfile.BadZipFile)

BUNDLE_SECONDS, BUNDLE_BYTES = 2.0, 2**26
BYTES_PER_SAMPLE = 1024
FEWEST_BUNDLES = 8  # so that cores can share them


def remove_chunks(work: Path, names: Iterable[str], row: int) -> None:
    """Removes a row of chunks, as Zarr would read a damaged one before it overwrote part of it."""
    for name in names:
        for chunk in (work / "store" / name).glob(f"{row}.*"):
            chunk.unlink()


class StoreRecorder:
    """Records one chain. That has chunks to itself, so no two workers write the same file."""

    def __init__(
        self, arrays: dict[str, zarr.Array], chain: int, checkpoint: Path, last_step: int
    ) -> None:
        self._arrays, self._chain, self._checkpoint = arrays, chain, checkpoint
        self._first_step, self._last_step = 0, last_step
        self._batches: list[Samples] = []
        self._written: Counter[str] = Counter()  # by trace, as not every sample has `frames`
        self._buffered = self._buffered_bytes = 0
        self._checksums: dict[str, int] = {}
        self._began = self._last_saved = time.monotonic()

    def resume(self) -> ChainState | None:
        state = self._load() if self._checkpoint.exists() else None
        if state is None:
            remove_chunks(self._checkpoint.parent, self._arrays, self._chain)
        return state

    def _load(self) -> ChainState | None:
        try:
            with np.load(self._checkpoint) as saved:
                notes, frame = json.loads(saved["notes"].item()), saved["frame"]
                held = {sample: saved[f"{HELD}{sample}"] for sample in notes[HELD]}
            state = ChainState(frame, **notes["state"], held=held)
            for name, checksum in notes["checksums"].items():
                if self._read_checksum(name, notes["written"][name]) != checksum:
                    raise ValueError(f"the samples of {name} have changed")
        except DAMAGE as error:
            log.warning("chain %d starts again: cannot use its checkpoint (%s)", self._chain, error)
            return None
        self._written, self._checksums = Counter(notes["written"]), notes["checksums"]
        log.info("chain %d resumes from its checkpoint at step %d", self._chain, state.step)
        self._first_step = state.step
        return state

    def _read_checksum(self, name: str, samples: int) -> int:
        checksum, chunk = 0, self._arrays[name].chunks[1]
        for first in range(0, samples, chunk):
            values = self._arrays[name][self._chain, first : min(first + chunk, samples)]
            checksum = zlib.crc32(np.asarray(values).tobytes(), checksum)
        return checksum

    def append(self, samples: Samples) -> None:
        self._batches.append(samples)
        self._buffered += max(map(len, samples.values()))
        self._buffered_bytes += sum(values.nbytes for values in samples.values())
        if self._buffered >= CHUNK_SAMPLES or self._buffered_bytes >= CHUNK_BYTES:
            self._flush()

    def _flush(self) -> None:
        if not self._batches:
            return
        for name, values in join(self._batches).items():
            values = values.astype(self._arrays[name].dtype, copy=False)  # as it is read back
            first = self._written[name]
            self._written[name] += len(values)
            self._arrays[name][self._chain, first : self._written[name]] = values
            self._checksums[name] = zlib.crc32(values.tobytes(), self._checksums.get(name, 0))
        self._buffered, self._buffered_bytes, self._batches = 0, 0, []

    def end_leg(self, state: ChainState) -> None:
        now = time.monotonic()
        interval = min(max((now - self._began) / 10, SHORTEST_INTERVAL), LONGEST_INTERVAL)
        if now - self._last_saved >= interval:
            self._save(state)
            pace = (now - self._began) / max(state.step - self._first_step, 1)
            share, left = state.step / self._last_step, pace * (self._last_step - state.step)
            log.info("chain %d: %.0f%% done, %s left", self._chain, 100 * share, duration(left))

    def _save(self, state: ChainState) -> None:
        self._flush()
        numbers = {k: value for k, value in vars(state).items() if k not in ("frame", HELD)}
        notes = {"state": numbers, "written": self._written, "checksums": self._checksums}
        fresh = self._checkpoint.with_suffix(".new.npz")
        held: dict[str, Any] = {f"{HELD}{n}": states for n, states in state.held.items()}
        text = json.dumps(notes | {HELD: list(state.held)})
        np.savez(fresh, frame=state.frame, notes=text, **held)
        fresh.replace(self._checkpoint)
        self._last_saved = time.monotonic()

    def finish(self, state: ChainState, final_states: Array) -> None:
        self._save(state)
        self._arrays["final_state"][self._chain] = final_states
        self.events = state.events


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
    work, began = staging_path(path), time.monotonic()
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
    cost = {layout.SECONDS: cores * (time.monotonic() - began)}
    publish(work / "store", path, layout.attributes(job, events) | cost)
    shutil.rmtree(work)
    log.info("done: %d events", events)
