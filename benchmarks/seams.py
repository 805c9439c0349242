"""Times the reading and measuring of a large dump, beside pandas's reading of the same file."""

import time
import tracemalloc
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd

from kmc_epr.formats.layers import frames_at
from kmc_epr.snapshots.seams import Seams

SIDE, GRAIN = 256, 4
HEADER = (
    f"ITEM: TIMESTEP\n1 1\nITEM: NUMBER OF ATOMS\n{SIDE**3}\nITEM: BOX BOUNDS\n"
    + f"0 {SIDE}\n" * 3
    + "ITEM: ATOMS id type x y z\n"
)


def write_dump(path: Path) -> None:
    z, y, x = np.indices((SIDE,) * 3).reshape(3, -1)
    grains = np.random.default_rng(0).integers(1, 10**8, (SIDE // GRAIN,) * 3)
    values = grains[x // GRAIN, y // GRAIN, z // GRAIN]
    rows = pd.DataFrame({"id": 1 + np.arange(SIDE**3), "type": values, "x": x, "y": y, "z": z})
    path.write_text(HEADER)
    rows.to_csv(path, mode="a", sep=" ", header=False, index=False, lineterminator=" \n")


def measure(path: Path) -> None:
    Seams(next(frames_at([path], None, None)), "64", "yes").patches()


def by_pandas(path: Path) -> None:
    pd.read_csv(path, sep=r"\s+", header=None, skiprows=HEADER.count("\n"))


def main() -> None:
    with TemporaryDirectory() as folder:
        write_dump(path := Path(folder, "run.dump"))
        for read in (by_pandas, measure):
            began = time.perf_counter()
            read(path)
            speed = path.stat().st_size / 1e6 / (time.perf_counter() - began)
            print(f"{read.__name__}: {speed:.0f} MB/s")
        tracemalloc.start()
        measure(path)
        print(f"at most {tracemalloc.get_traced_memory()[1] / SIDE**3:.1f} bytes a site")


if __name__ == "__main__":
    main()
