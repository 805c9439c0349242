"""`make bench-studies`: whole example studies on two cores, against an earlier commit's."""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path
from statistics import median

import numpy as np
import pandas as pd
from release import MOST_LOSS, ROOT, both_trees
from timing import alternating, seconds, show


def run(tree: Path, study: str, kernels: Path, is_emptied: bool) -> tuple[float, pd.Series]:
    if is_emptied and kernels.exists():
        shutil.rmtree(kernels)
    environment = os.environ | {"PYTHONPATH": str(tree / "src"), "NUMBA_CACHE_DIR": str(kernels)}
    command = [sys.executable, "-m", "kmc_epr", "run", tree / f"config/{study}.yaml", "--cores=2"]
    with tempfile.TemporaryDirectory() as folder:
        options = {"cwd": folder, "env": environment, "check": True, "capture_output": True}
        took = seconds(partial(subprocess.run, command, **options))
        return took, pd.read_csv(next(Path(folder).glob("results/*/summary.csv")))["value"]


def compare(trees: list[Path], study: str, scratch: Path, turns: int, is_emptied: bool) -> bool:
    caches = (scratch / "their-kernels", scratch / "our-kernels")
    runs = [partial(run, t, study, c, is_emptied) for t, c in zip(trees, caches, strict=True)]
    pairs = alternating(*runs, turns)
    ratio = median(ours / theirs for (theirs, _), (ours, _) in pairs)
    (_, old), (took, new) = pairs[-1]
    is_same = len(old) == len(new) and np.allclose(old, new, rtol=1e-9, equal_nan=True)
    numbers = "the same numbers" if is_same else "other numbers"
    show(f"config/{study}.yaml", f"{ratio:.2f}× the time ({took:.0f} s), {numbers}", "≤ 1.1×")
    return ratio <= MOST_LOSS


def main() -> int:
    examples = sorted(path.stem for path in (ROOT / "config").glob("*.yaml"))
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit")
    parser.add_argument("studies", nargs="*", default=examples)
    parser.add_argument("--turns", type=int, default=3, help="the first may compile kernels")
    parser.add_argument("--empty-cache", action="store_true", help="compile in every turn")
    asked = parser.parse_args()
    with both_trees(asked.commit) as (trees, scratch):
        kept = [compare(trees, s, scratch, asked.turns, asked.empty_cache) for s in asked.studies]
    return 0 if all(kept) else 1


if __name__ == "__main__":
    sys.exit(main())
