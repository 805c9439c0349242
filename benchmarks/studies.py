"""`make bench-studies`: whole example studies on two cores, against an earlier commit's own."""

import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import pandas as pd
from release import both_trees
from timing import seconds, show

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


def main(commit: str) -> None:
    with both_trees(commit) as (trees, scratch):
        for study, target in TARGETS.items():
            for cache, order in (("empty", 1), ("full", -1)):
                runs = [run(tree, study, scratch / study) for tree in trees[::order]]
                (before, old), (after, new) = runs[::order]
                measured = f"{before:.0f} s / {after:.0f} s = {before / after:.2f}×"
                measured += f", intervals {interval_ratio(old, new):.2f}×"
                show(f"config/{study}.yaml, {cache} kernel cache", measured, target)


if __name__ == "__main__":
    main(sys.argv[1])
