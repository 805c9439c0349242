"""Some runs of a program at one point. A job's name ends in a hash of all that decides them."""

from dataclasses import dataclass
from functools import cached_property

from kmc_epr.base.version import NUMERICS_VERSION
from kmc_epr.programs.program import Launch, Program, Splitting
from kmc_epr.study.jobs import Job
from kmc_epr.study.names import REFERENCE, TRACES_FOLDER
from kmc_epr.study.point import digest

DENSER = 10  # times as many rows in the reference
# SPPARKS takes seeds up to 900,000,000. The stride is prime to their number, so none comes twice.
SEEDS, SEED_STRIDE = 899_000_000, 104_729


@dataclass(frozen=True)
class ProgramJob:
    program: Program
    splitting: Splitting
    is_reference: bool
    seed: int  # of the study
    chains: range  # the numbers of its runs, among those of this seed and point
    timeout: float | None  # as in the study
    seconds: float  # that a run is expected to take
    overshoot: float = 0.0  # of a reference: how long it goes on after the script's end

    def launch(self, chain: int) -> Launch:
        first = int(digest([self.splitting, self.is_reference, self.seed]), 16)
        every = self.program.every
        if every and self.is_reference:
            every /= DENSER
        seed = 1 + (first + SEED_STRIDE * chain) % SEEDS
        return Launch(self.splitting, seed, every, not self.splitting.is_split, self.overshoot)

    @cached_property
    def name(self) -> str:
        """The name leaves out where the files lie and what starts the ranks."""
        program, (ranks, key, step, _) = self.program, self.splitting
        files = [(file.is_copied and file.name, file.digest) for file in program.inputs]
        runs = [self.launch(self.chains.start), len(self.chains)]
        label = REFERENCE if self.is_reference else f"ranks{ranks}-{key}{step:g}"
        identity = digest([NUMERICS_VERSION, program.identity, files, runs])
        return f"{label}-seed{self.seed}-{identity[:12]}"

    @property
    def store(self) -> str:
        return f"{TRACES_FOLDER}/{self.name}.zarr"


AnyJob = Job | ProgramJob
