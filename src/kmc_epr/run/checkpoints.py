"""Streams one chain's samples into an unfinished store, and lets a killed chain resume."""

import json
import logging
import time
import zipfile
import zlib
from collections import Counter
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from kmc_epr.base.amounts import duration
from kmc_epr.base.arrays import Array
from kmc_epr.methods.protocol import Samples
from kmc_epr.run.sampling import ChainState, join

log = logging.getLogger(__name__)

CHUNK_SAMPLES, CHUNK_BYTES = 2**13, 2**22
HELD = "held"  # with a sample's number, it names one of those lattices in a checkpoint
# A checkpoint follows a tenth of the time so far, within these limits in seconds.
SHORTEST_INTERVAL, LONGEST_INTERVAL = 2.0, 300.0
# What reading a damaged checkpoint or chunk can raise.
DAMAGE = (ValueError, KeyError, TypeError, EOFError, RuntimeError, zipfile.BadZipFile)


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
