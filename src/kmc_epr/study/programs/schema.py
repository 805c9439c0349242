"""The keys of a study of the user's own program."""

from typing import Annotated, Any

from pydantic import BeforeValidator, Field

from kmc_epr.base import limits
from kmc_epr.study import values
from kmc_epr.study.names import BIAS, COMMAND, SPPARKS
from kmc_epr.study.schema import BaseRun, BaseStudy, BaseSweep, Chains, StudySection, Text
from kmc_epr.study.values import WHOLE, Names, Positive, one_of, some_of

UNSPLIT, SMALL_STEP = "unsplit", "small_step"
WHOLE_BOX, SUBDOMAIN = "whole", "subdomain"


def _as_texts(value: Any) -> list[str]:
    if None in (items := values.as_list(value)):
        raise ValueError("give it a value")
    return list(map(str, items))


class ProgramSection(StudySection):
    files: Names = []
    """Files or folders to copy beside each run. A change to one reruns the jobs."""
    seconds: Positive = 1.0
    """About what one run takes on one core. Jobs and their requests are sized by it."""
    step_seconds: dict[Positive, Positive] = {}
    """The same for each step that has been timed."""
    reference_seconds: Positive | None = None
    """The same for the reference."""
    memory_mb: Positive = 500.0
    """About what one run needs."""
    lower_bounds: bool = False
    """Whether a run takes more than those, by an unknown amount, since the trial was stopped."""
    timeout: Positive | None = None
    """The seconds after which a run counts as hung."""


class SpparksSection(ProgramSection):
    kind: Annotated[str, one_of((SPPARKS,))]
    script: Text
    """The input script."""
    program: Text
    """The SPPARKS binary, or a fork's."""
    launcher: str | None = None
    """Starts more than one rank, such as: mpirun -np {ranks}"""
    variables: dict[str, Annotated[values.Several[str], BeforeValidator(_as_texts)]] = {}
    """As by -var. A list is a sweep axis."""
    diagnostics: Annotated[list[str], some_of(("energy", "cluster"), least=0)] = []
    """To add to the script."""
    reference: Annotated[str, one_of((UNSPLIT, SMALL_STEP))] = UNSPLIT
    """small_step, for a box that is too large for one rank."""
    box: Annotated[str, one_of((WHOLE_BOX, SUBDOMAIN))] = WHOLE_BOX
    """subdomain, to run one rank's part of the box, on one rank, in place of all of them."""
    width: Annotated[int, Field(ge=2), WHOLE] | None = None
    """Narrows the sectors of that subdomain to so many unit cells."""


class CommandSection(ProgramSection):
    kind: Annotated[str, one_of((COMMAND,))]
    command: str
    """It prints a table. {dt} or {nstop}, {seed} and {ranks} are filled in."""
    reference: str | None = None
    """The same for the unsplit process; without it, a much smaller step is the reference."""
    time: str | None = None
    """The heading of the column that holds the time, where that is not plain."""


class ProgramSweepSection(BaseSweep):
    ranks: values.WholeNumbers[Annotated[int, Field(ge=1, le=limits.RANKS), WHOLE]] = [1]
    """The numbers of MPI ranks; by default those of the script's `processors`, or 1."""


class ProgramRunSection(BaseRun):
    regime: Annotated[str, one_of(("transient",))] = "transient"
    """A program's runs are compared time by time."""
    chains: Chains = 16
    """Runs of the program for each seed and point."""
    time: Positive | None = None
    """Ends a script's runs at this time, in place of its own end."""


class ProgramStudy(BaseStudy):
    """A kmc-epr study of the user's own program."""

    sweep: ProgramSweepSection
    run: ProgramRunSection = ProgramRunSection()
    methods: Annotated[list[str], some_of((BIAS,))] = [BIAS]
    """The entropy rates need our own simulator."""


class SpparksStudy(ProgramStudy):
    """A kmc-epr study of a SPPARKS script, run by the user's own binary."""

    model: SpparksSection


class CommandStudy(ProgramStudy):
    """A kmc-epr study of any code that takes a step and a seed, and prints a table."""

    model: CommandSection


STUDIES: dict[str, type[SpparksStudy | CommandStudy]] = {
    SPPARKS: SpparksStudy,
    COMMAND: CommandStudy,
}
