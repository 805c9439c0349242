"""`make bench-studies`: whole example studies on two cores, against an earlier commit's own."""

import os
import shutil
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path
from statistics import median

import pandas as pd
from release import both_trees
from timing import alternating, seconds, show

TURNS = 3
TARGETS = {"diffusion": "≥ 3×", "paper": "≥ 1×"}
KEYS = ["hop_owner", "decomposition", "scheme", "dt", "method", "quantity"]


def run(tree: Path, study: str, kernels: Path, is_emptied: bool) -> tuple[float, pd.DataFrame]:
    if is_emptied and kernels.exists():
        shutil.rmtree(kernels)
    environment = os.environ | {"PYTHONPATH": str(tree / "src"), "NUMBA_CACHE_DIR": str(kernels)}
    command = [sys.executable, "-m", "kmc_epr", "run", tree / f"config/{study}.yaml", "--cores=2"]
    with tempfile.TemporaryDirectory() as folder:
        options = {"cwd": folder, "env": environment, "check": True, "capture_output": True}
        took = seconds(partial(subprocess.run, command, **options))
        return took, pd.read_csv(Path(folder, "results", study, "summary.csv"))


def interval_ratio(old: pd.DataFrame, new: pd.DataFrame) -> float:
    """The median, over the estimates that both have."""
    keys = [key for key in KEYS if key in old]
    old, new = (table.set_index(keys).eval("ci_high - ci_low") for table in (old, new))
    return (new / old).median()


def compare(trees: list[Path], study: str, scratch: Path) -> None:
    for cache, is_emptied in (("empty", True), ("full", False)):
        runs = [
            partial(run, tree, study, scratch / f"{study}-{number}", is_emptied)
            for number, tree in enumerate(trees)
        ]
        turns = alternating(*runs, TURNS)
        pairs = [(before, after) for (before, _), (after, _) in turns]
        before, after = map(median, zip(*pairs, strict=True))
        gain = median(theirs / ours for theirs, ours in pairs)
        measured = f"{before:.0f} s, now {after:.0f} s: {gain:.2f}× as fast"
        show(f"config/{study}.yaml, {cache} kernel cache", measured, TARGETS[study])
    (_, old), (_, new) = turns[-1]
    show(f"config/{study}.yaml, width of the intervals", f"{interval_ratio(old, new):.2f}×", "≤ 1×")


if __name__ == "__main__":
    with both_trees(sys.argv[1]) as (trees, scratch):
        for study in TARGETS:
            compare(trees, study, scratch)
