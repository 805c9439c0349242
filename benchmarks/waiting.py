"""`make bench-waiting`: the wait for a verdict on two cores, against an earlier commit's."""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
from release import both_trees
from timing import alternating, show

TINY = """
model: {kind: ising, temperature: 2.5}
lattice: {shape: [8, 8]}
sweep: {decomposition: blocks, width: 4, scheme: lie, dt: 0.1, seed: [1, 2]}
run: {time: 20, sample_every: 0.5}
"""


def kmc_epr(tree: Path, kernels: Path, folder: Path | str, *words: object) -> tuple[float, float]:
    """The seconds until the command prints a verdict, and until it ends."""
    environment = os.environ | {"PYTHONPATH": str(tree / "src"), "NUMBA_CACHE_DIR": str(kernels)}
    command = [sys.executable, "-u", "-m", "kmc_epr", *map(str, words)]
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL, "text": True}
    began = time.perf_counter()
    with subprocess.Popen(command, cwd=folder, env=environment, **options) as process:
        # The first empty line is the one before the verdict.
        said = [time.perf_counter() for line in process.stdout if not line.strip()]
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, command)
    return min(said, default=np.nan) - began, time.perf_counter() - began


def run(tree: Path, kernels: Path, study: Path, is_emptied: bool) -> tuple[float, float]:
    if is_emptied:
        shutil.rmtree(kernels, ignore_errors=True)
    with tempfile.TemporaryDirectory() as folder:
        return kmc_epr(tree, kernels, folder, "run", study, "--cores=2")


def main(commit: str, turns: int) -> None:
    with both_trees(commit) as (trees, scratch):
        (_, new), caches = trees, (scratch / "their-kernels", scratch / "our-kernels")
        (scratch / "tiny.yaml").write_text(TINY)
        for label, study, is_emptied in (
            ("The paper's study, from an empty cache", new / "config/paper.yaml", True),
            ("The same, kernels cached", new / "config/paper.yaml", False),
            ("Two tiny jobs", scratch / "tiny.yaml", False),
        ):
            runs = [
                partial(run, *own, study, is_emptied) for own in zip(trees, caches, strict=True)
            ]
            # A first turn, which is not counted, fills the cache.
            timed = alternating(*runs, turns + (not is_emptied))[-turns:]
            theirs, ours = np.array(timed).swapaxes(0, 1)
            ratios, seconds = np.median(ours / theirs, axis=0), np.median(ours, axis=0)
            waits = (f"{r:.2f}× ({s:.0f} s)" for r, s in zip(ratios, seconds, strict=True))
            show(label, "verdict {}, end {}".format(*waits))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit")
    parser.add_argument("--turns", type=int, default=3)
    main(**vars(parser.parse_args()))
