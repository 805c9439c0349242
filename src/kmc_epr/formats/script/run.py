"""Follows a script's commands to the one run that they describe, or refuses by name and line."""

import logging
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from kmc_epr.base.errors import KmcEprError
from kmc_epr.formats.script.applications import KINDS
from kmc_epr.formats.script.commands import DUMPS, Command
from kmc_epr.formats.script.filling import Filling
from kmc_epr.formats.script.region import Region, Scale, read_scale
from kmc_epr.formats.script.walk import Walk
from kmc_epr.geometry.lattice import Lattice

log = logging.getLogger(__name__)

SOLVERS = ("linear", "tree", "group")
OUTPUT = (*DUMPS, "diag_style", "echo", "log", "print")
# The seed only picks a trajectory, and a label does nothing without a jump.
IGNORED = (*OUTPUT, "seed", "label")
FOLLOWED = ("variable", "include")  # by the walk
CONTROL = ("if", "jump", "next", "clear")
BEFORE_THE_BOX = ("app_style", "dimension", "boundary", "processors", "create_box")
HARMLESS = (("barrier", "none"), ("deposition", "off"), ("app_update_only", "no"))
HALVED_AXES = {"yes": None, "no": 0, "2": 1, "4": 2, "8": 3}  # by the first word of `sector`


class Sectors(NamedTuple):
    command: Command
    halved_axes: int | None  # the first so many; None for all
    key: str  # nstop or tstop
    value: float


class ScriptRun:
    """A method `_on_<name>` takes the command of that name."""

    def __init__(self) -> None:
        self.app, self.states, self.temperature = "", 2, 0.0
        self.solver: Command | None = None
        self.sweep: Command | None = None
        self.sectors: Sectors | None = None
        self.processors: Command | None = None
        self.box: Region | None = None
        self.lattice: Lattice | None = None
        self.is_aligned = True  # the box's sides lie on the faces of unit cells
        self.filling: Filling | None = None
        self.durations: list[float] = []  # of the runs
        self.stats: float | None = None  # the time between rows of output, if they are even
        self._dimension, self._clock = 3, 0.0
        self._periodic: tuple[bool, ...] = (True,) * 3
        self._scale: Scale | None = None
        self._regions: dict[str, tuple[Command, Scale]] = {}

    def _on_app_style(self, command: Command) -> None:
        is_diffusion = command.word(0) == "diffusion"
        self.app = " ".join(command.arguments) if is_diffusion else command.word(0)
        command.supports(self.app, KINDS, "application")
        if self.app == "ising":
            command.ends_at(1)
        if self.app.startswith("potts"):
            command.ends_at(2)
            self.states = command.whole(1)
        if self.states < 2:
            raise command.refusal("nothing can happen with fewer than 2 states")

    def _on_dimension(self, command: Command) -> None:
        self._dimension = command.whole(0)

    def _on_boundary(self, command: Command) -> None:
        if len(command.arguments) != 3 or not set(command.arguments) <= {"p", "n"}:
            raise command.refusal("it needs p or n for each of x, y and z")
        self._periodic = tuple(word == "p" for word in command.arguments)

    def _on_processors(self, command: Command) -> None:
        self.processors = command

    def _on_lattice(self, command: Command) -> None:
        self._scale = read_scale(command, self._dimension)

    def _on_region(self, command: Command) -> None:
        if not self._scale:
            raise command.refusal("it needs a lattice command before it")
        self._regions[command.word(0)] = (command, self._scale)

    def _on_create_box(self, command: Command) -> None:
        if command.word(0) not in self._regions:
            raise command.refusal("no region has this name")
        self.box = Region(*self._regions[command.word(0)])

    def _on_create_sites(self, command: Command) -> None:
        if self.lattice or not (self.box and self._scale and self.app):
            raise command.refusal("it must come once, after app_style and create_box")
        fills_region = command.word(0) == "region" and command.word(1) == self.box.name
        if command.word(0) != "box" and not fills_region:
            raise command.refusal("the sites must fill the whole box")
        self.lattice, self.is_aligned = self.box.filled(self._scale, self._periodic)
        self.filling = Filling.created_by(command, 2 if fills_region else 1)

    def _on_set(self, command: Command) -> None:
        if not (self.filling and self.box):
            raise command.refusal("it must come after create_sites")
        self.filling = self.filling.after(command, self.box.name)

    def _on_read_sites(self, command: Command) -> None:
        if not self.lattice:
            raise command.refusal(
                "sites that a file defines are not supported; make them with lattice, region, "
                "create_box and create_sites, and read only their values"
            )
        self.filling = Filling(command, [], file=command.file(command.word(0)))

    def _on_temperature(self, command: Command) -> None:
        command.ends_at(1)
        self.temperature = command.number(0)
        if self.temperature < 0:
            raise command.refusal("it must be 0 or more")

    def _on_solve_style(self, command: Command) -> None:
        self.solver = None if command.word(0) == "none" else command
        if self.solver:
            command.supports(command.word(0), SOLVERS, "solver")

    def _on_sweep(self, command: Command) -> None:
        self.sweep = None if command.word(0) == "none" else command

    def _on_sector(self, command: Command) -> None:
        if command.word(0) not in HALVED_AXES:
            raise command.refusal("it must begin with yes, no, 2, 4 or 8")
        halved, key, value = HALVED_AXES[command.word(0)], "nstop", 1.0
        for index in range(1, len(command.arguments), 2):
            key, value = command.word(index), command.number(index + 1)
            if key not in ("nstop", "tstop") or value <= 0:
                raise command.refusal("only nstop or tstop can follow, with a number above 0")
        self.sectors = None if halved == 0 else Sectors(command, halved, key, value)

    def _on_stats(self, command: Command) -> None:
        self.stats = None
        with suppress(KmcEprError):
            if not {"logfreq", "loglinfreq"} & set(command.arguments) and command.number(0) > 0:
                self.stats = command.number(0)

    def _on_reset_time(self, command: Command) -> None:
        command.ends_at(1)
        self._clock = command.number(0)

    def _check_sweep(self, sweep: Command) -> None:
        if sweep.word(0) != "random":
            raise sweep.refusal(
                "an ordered sweep has other dynamics than kinetic Monte Carlo; only `sweep "
                "random` and the solvers are supported"
            )
        if sweep.arguments[1:] == ("mask", "yes") and self.temperature > 0:
            raise sweep.refusal("above temperature 0, a mask suppresses moves")
        if sweep.arguments[1:] not in (("mask", "yes"), ("mask", "no")):
            sweep.ends_at(1)
        if self.solver or self.app == "diffusion off hop":
            obstacle = "a solver" if self.solver else self.app
            raise sweep.refusal(f"SPPARKS cannot sweep with {obstacle}")

    def _on_run(self, command: Command) -> None:
        options = command.arguments[1:]
        duration = command.number(0) - (self._clock if "upto" in options else 0)
        if not set(options) <= {"upto", "pre", "post", "yes", "no"} or duration < 0:
            raise command.refusal("it needs a time, which only upto, pre and post can follow")
        self._clock += duration
        if not duration:
            return
        if not (self.lattice and self.filling):
            raise command.refusal("no sites have been created")
        if self.sweep:
            self._check_sweep(self.sweep)
        elif not self.solver:
            raise command.refusal("it needs a solve_style or `sweep random` before it")
        self.filling.check(self.states, self.lattice.sites)
        self.durations.append(duration)

    def _dynamics(self) -> tuple[object, ...]:
        """Lists all that can still change once there are sites."""
        sectors = self.sectors and self.sectors[1:]
        sweep = self.sweep and self.sweep.arguments
        return self.temperature, sectors, self.filling, sweep, bool(self.solver)

    def take(self, command: Command) -> None:
        if (command.name, *command.arguments) in HARMLESS:
            return
        if not hasattr(self, f"_on_{command.name}"):
            raise command.refusal("this command may change the dynamics, and is not supported")
        if self.box and command.name in BEFORE_THE_BOX:
            raise command.refusal("it must come before create_box")
        has_run, before = bool(self.durations), self._dynamics()
        getattr(self, f"_on_{command.name}")(command)
        if has_run and self._dynamics() != before:
            raise command.refusal(
                "it changes the dynamics between two runs; study each in a script of its own"
            )


def read_script(path: Path, variables: Mapping[str, str]) -> ScriptRun:
    run, waiting, walk = ScriptRun(), [], Walk(path, variables)
    for command in walk.commands():
        if command.fault and command.name not in (*IGNORED, "stats"):
            raise command.fault
        if command.name in (*IGNORED, *FOLLOWED):
            continue
        if command.name in CONTROL:
            problem = "branches and loops are not followed; write out the one run to study"
            raise command.refusal(problem)
        waiting.append(command)
        if command.name == "run" or not run.durations:  # what follows the last run has no effect
            while waiting:
                run.take(waiting.pop(0))
    for name in walk.unused_variables():
        log.warning("--var %s: %s does not use this variable", name, path)
    if not run.durations:
        raise KmcEprError(
            f"{path} has no `run` command that lasts any time; is it a SPPARKS input script?"
        )
    return run
