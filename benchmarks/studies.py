"""`make bench-studies`: whole example studies on two cores, against an earlier commit's own."""

import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path
from statistics import median

import pandas as pd
from release import both_trees
from timing import seconds, show

TURNS = 3
TARGETS = {"diffusion": "≥ 3×", "paper": "≥ 1×"}
KEYS = ["hop_owner", "decomposition", "scheme", "dt", "method", "quantity"]


def run(tree: Path, study: str, kernels: Path) -> tuple[float, pd.DataFrame]:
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
    """Each turn has a new kernel cache, which its first run fills. The trees alternate in front."""
    timings: dict[str, list[tuple[float, float]]] = {"empty": [], "full": []}
    for turn in range(TURNS):
        order = -1 if turn % 2 else 1
        for pairs in timings.values():
            runs = [run(tree, study, scratch / f"{study}-{turn}") for tree in trees[::order]]
            (before, old), (after, new) = runs[::order]
            pairs.append((before, after))
    for cache, pairs in timings.items():
        before, after = map(median, zip(*pairs, strict=True))
        gain = median(theirs / ours for theirs, ours in pairs)
        measured = f"{before:.0f} s, now {after:.0f} s: {gain:.2f}× as fast"
        show(f"config/{study}.yaml, {cache} kernel cache", measured, TARGETS[study])
    show(f"config/{study}.yaml, width of the intervals", f"{interval_ratio(old, new):.2f}×", "≤ 1×")


if __name__ == "__main__":
    with both_trees(sys.argv[1]) as (trees, scratch):
        for study in TARGETS:
            compare(trees, study, scratch)
