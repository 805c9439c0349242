"""What kmc-epr adds to each run of a program, in time and in memory: programs.py [SPPARKS].

The program is the tests' stand-in, or else the real one on a tiny box.
"""

import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import kmc_epr

TESTS = Path(__file__).parent.parent / "tests"
STAND_IN = "seed 5\napp_style decay\nsector yes\ndiag_style energy\nstats 0.02\nrun 2\n"
ISING = """seed 5\napp_style ising\ndimension 2\nlattice sq/4n 1\nregion b block 0 12 0 12 -0.5 0.5
create_box b\ncreate_sites box\nset site range 1 2\ntemperature 3\nsolve_style tree\nsector yes
diag_style energy\nstats 0.02\nrun 2\n"""


def alone(program: str, folder: Path, runs: int = 300) -> float:
    began = time.perf_counter()
    for _ in range(runs):
        subprocess.run([program, "-in", "in"], cwd=folder, stdout=subprocess.DEVNULL, check=True)
    return (time.perf_counter() - began) / runs


def in_a_study(program: str, folder: Path, chains: int) -> tuple[float, float]:
    """The seconds of a whole study, with its summary, and the peak of memory so far in MB."""
    model = {"kind": "spparks", "script": folder / "in", "program": program, "seconds": 0.01}
    study = {"model": model, "sweep": {"nstop": 0.1}, "run": {"chains": chains}}
    began = time.perf_counter()
    kmc_epr.sweep(study | {"report": {"within": "50%"}}, cores=1)
    return time.perf_counter() - began, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        folder, (program, *_) = Path(name), [*sys.argv[1:], f"{name}/spk"]
        (folder / "in").write_text(ISING if sys.argv[1:] else STAND_IN)
        (folder / "spk").write_text(
            f"#!{sys.executable} -IS\n{(TESTS / 'stand_in.py').read_text()}"
        )
        (folder / "spk").chmod(0o755)
        bare = alone(program, folder)
        in_a_study(program, folder, 8)  # pays for the imports
        (few, least), (many, most) = (in_a_study(program, folder, n) for n in (256, 4096))
    each = (many - few) / (2 * (4096 - 256))
    print(f"alone: {1e3 * bare:.1f} ms; in a study: {1e3 * each:.1f} ms, {each / bare:.2f} times")
    print(f"peak memory: {least:.0f} MB with 512 runs, {most:.0f} MB with 8,192")


if __name__ == "__main__":
    main()
