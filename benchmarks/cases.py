"""A benchmark case, as a study for us and as an input script for SPPARKS."""

import subprocess
import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

SAMPLES = 20
POTTS_STATES = 100
TREE, SWEEP = "solve_style tree", "sweep random"


class Outcome(NamedTuple):
    events: int
    event_rate: float  # per unit of simulated time
    seconds: float
    unlike_neighbours: float  # per site, over the second half of the run


@dataclass(frozen=True)
class Case:
    kind: str
    side: int
    dt: float
    time: float
    temperature: float = 2.0
    start: str = "random"
    width: int | None = None
    lattice: str = "sq/4n"
    moves: str = "neighbour"  # of Potts
    is_split: bool = True

    @property
    def dimension(self) -> int:
        return 3 if self.lattice.startswith("sc/") else 2

    @property
    def states(self) -> int:
        return self.side**self.dimension if self.start == "unique" else POTTS_STATES

    @property
    def modes(self) -> tuple[str, ...]:
        """SPPARKS's ways to run it. A solver comes first: a sweep's fixed count is not exact."""
        return (SWEEP,) if self.moves == "distinct" else (TREE, SWEEP)

    def study(self, scheme: str = "lie", methods: tuple[str, ...] = (), **run: Any) -> dict:
        model, lattice = {"kind": self.kind}, {"shape": [self.side] * self.dimension}
        if self.kind not in ("adsorption", "exclusion"):
            model["temperature"] = self.temperature
        if self.kind == "potts":
            model |= {"states": self.states, "moves": self.moves}
        if self.lattice != "sq/4n":  # the first release has no such key
            lattice["kind"] = self.lattice
        return {
            "model": model,
            "lattice": lattice,
            "sweep": {
                "decomposition": "sectors",
                "width": self.width or self.side // 2,
                "scheme": scheme if self.is_split else "serial",
                "dt": self.dt,
            },
            "run": {"time": self.time, "sample_every": self.time / SAMPLES, "start": self.start}
            | run,
            "methods": list(methods),
        }

    def spparks_script(self, mode: str, seed: int) -> str:
        application = "diffusion linear hop" if self.kind == "kawasaki" else "ising"
        sites = "set site value 2" + "\nset site value 1 fraction 0.5" * (self.start == "random")
        if self.kind == "potts":
            swept = "potts/neighonly" if self.moves == "distinct" else "potts/neigh"
            application = f"{'potts' if mode == TREE else swept} {self.states}"
            sites = f"set site {'unique' if self.start == 'unique' else f'range 1 {self.states}'}"
        depth = f"0 {self.side}" if self.dimension == 3 else "-0.5 0.5"
        return f"""seed {seed}
app_style {application}
dimension {self.dimension}
lattice {self.lattice} 1.0
region box block 0 {self.side} 0 {self.side} {depth}
create_box box
create_sites box
{sites}
{mode}
sector {f"yes tstop {self.dt}" if self.is_split else "no"}
temperature {self.temperature}
diag_style energy
stats {self.time / SAMPLES}
run {self.time}
"""


def run_spparks(binary: Path, case: Case, mode: str, seed: int) -> Outcome:
    """Its own loop time, which leaves out its set-up."""
    with tempfile.TemporaryDirectory() as folder:
        output = subprocess.run(
            [binary], input=case.spparks_script(mode, seed), cwd=folder,
            check=True, capture_output=True, text=True,
        ).stdout  # fmt: skip
    table, _, rest = output.partition("Energy\n")[2].partition("Loop time of")
    rows = np.loadtxt(table.splitlines())
    # Its diffusion energy counts an unlike bond from the occupied end only.
    ends = 2 if case.kind == "kawasaki" else 1
    unlike = ends * rows[len(rows) // 2 :, -1].mean() / case.side**case.dimension
    # It stops at the first whole step past the end, so its own clock counts.
    events = int(rows[-1, 1])
    return Outcome(events, events / rows[-1, 0], float(rest.split()[0]), unlike)
