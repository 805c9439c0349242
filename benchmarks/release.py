"""`make bench-release`: this checkout against an earlier commit, taking turns in one run."""

import argparse
import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from statistics import median

import nstop
from cases import Case
from simulator import PAPER, PEER_CASES, POTTS_CASES
from timing import alternating, peak_mb, seconds, show

from workflow import grid_study

ROOT = Path(__file__).resolve().parent.parent
MOST_LOSS = 1.1
# Runs each study that it is sent, so that imports and compilation are paid once.
SERVER = """import json, sys, kmc_epr
for line in sys.stdin:
    study, times = json.loads(line)
    print([kmc_epr.simulate(study).attrs["events"] for _ in range(times)][0], flush=True)
"""
AGGREGATE = "import pathlib, sys, workflow; workflow.aggregate_once(pathlib.Path(sys.argv[1]), 10)"


def studies() -> Iterator[tuple[str, dict, int]]:
    """A label, a study, and how many runs of it make one timing."""
    for label, case, longer, _ in PEER_CASES + POTTS_CASES:
        yield label, replace(case, time=case.time * longer).study(), 1
    for adaptive in nstop.CASES:
        yield f"{adaptive.label}, nstop 1", nstop.study(adaptive, nstop=1), 1
    for dt in (1e-3, 1e-6):
        yield f"The paper's chain, Δt = {dt:g}", replace(PAPER, dt=dt).study(sample_every=0.5), 40
    yield "Two threads, Ising 2048²", Case("ising", 2048, 0.1, 40, width=64).study(threads=2), 1
    workers = Case("ising", 100, 0.1, 2000).study(start=["random"] * 4, threads=2)
    yield "Two workers, four chains", workers, 1
    yield "Ising 4096², width 64", Case("ising", 4096, 0.1, 20, width=64).study(), 1
    for scheme in ("lie", "strang"):
        flips = Case("ising", 100, 0.1, 4000, width=10)
        yield f"Ising, expansion, {scheme}", flips.study(scheme, ("expansion",), sample_every=1), 1
        hops = Case("exclusion", 200, 0.1, 2).study(scheme, ("expansion",))
        yield f"Exclusion 200², expansion, {scheme}", hops, 8 if scheme == "lie" else 1
    kawasaki = Case("kawasaki", 100, 0.1, 0.2, width=10)
    yield "Kawasaki 100², expansion, strang", kawasaki.study("strang", ("expansion",)), 1


def simulate(server: subprocess.Popen, study: dict, times: int) -> int:
    print(json.dumps([study, times]), file=server.stdin, flush=True)
    return int(server.stdout.readline())


def compare(label: str, old: Callable, new: Callable, repeats: int) -> bool:
    """The median ratio of adjacent timings, with the order alternating."""
    pairs = alternating(partial(seconds, old), partial(seconds, new), repeats)
    ratio = median(after / before for before, after in pairs)
    show(label, f"{ratio:.3g}× the time ({median(after for _, after in pairs):.2f} s)", "≤ 1.1×")
    return ratio <= MOST_LOSS


def run_all(trees: list[Path], scratch: Path, repeats: int) -> Iterator[bool]:
    environments = [os.environ | {"PYTHONPATH": str(tree / "src")} for tree in trees]
    with ExitStack() as stack:
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        command = [sys.executable, "-c", SERVER]
        servers = [
            stack.enter_context(subprocess.Popen(command, env=e, **pipes)) for e in environments
        ]
        for label, study, times in studies():
            actions = [partial(simulate, server, study, times) for server in servers]
            if len({action() for action in actions}) > 1:  # also compiles
                label += " (another trajectory)"
            yield compare(label, *actions, repeats)

    (scratch / "grid.json").write_text(json.dumps(grid_study(100)))
    dry_run = [sys.executable, "-m", "kmc_epr", "run", "grid.json", "--", "--dry-run"]
    for label, command, turns in (("A dry run of 10,000 jobs", dry_run, 3),):
        run = partial(subprocess.run, command, cwd=scratch, check=True, capture_output=True)
        yield compare(label, *(partial(run, env=e) for e in environments), turns)

    def aggregate(tree: Path, environment: dict, folder: Path) -> None:
        command = [sys.executable, "-c", AGGREGATE, folder]
        subprocess.run(command, cwd=tree / "benchmarks", env=environment, check=True)

    folders = [tempfile.mkdtemp(dir=scratch) for _ in trees]
    actions = [partial(aggregate, *own) for own in zip(trees, environments, folders, strict=True)]
    for action in actions:  # makes the stores
        action()
    yield compare("Aggregating 1,000 jobs", *actions, 5)

    for case in (Case("ising", 4096, 0.1, 2), Case("ising", 4096, 0.1, 20, 0.5, "full")):
        code = "import sys; sys.path.insert(0, {!r}); import kmc_epr; kmc_epr.simulate({})"
        old, new = (peak_mb(code.format(str(tree / "src"), case.study())) for tree in trees)
        show(
            f"Memory, 4096², T = {case.temperature:g}", f"{new / old:.2f}× ({new:.0f} MB)", "≤ 1.1×"
        )
        yield new / old <= MOST_LOSS


@contextmanager
def both_trees(commit: str) -> Iterator[tuple[list[Path], Path]]:
    """That of the commit and this one; and a scratch folder."""
    archive = subprocess.check_output(["git", "archive", "--end-of-options", commit], cwd=ROOT)
    with tempfile.TemporaryDirectory() as scratch, tarfile.open(fileobj=io.BytesIO(archive)) as tar:
        tar.extractall(earlier := Path(scratch) / "earlier", filter="data")
        for tree in (earlier, ROOT):
            subprocess.run([sys.executable, "-m", "compileall", "-q", tree / "src"], check=True)
        yield [earlier, ROOT], Path(scratch)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit")
    parser.add_argument("--repeats", type=int, default=9)
    arguments = parser.parse_args()
    with both_trees(arguments.commit) as (trees, scratch):
        return 0 if all([*run_all(trees, scratch, arguments.repeats)]) else 1


if __name__ == "__main__":
    sys.exit(main())
