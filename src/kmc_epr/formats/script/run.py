"""Follows a script's commands to the one run that they describe, or refuses by name and line."""

import logging
import re
from collections.abc import Mapping
from contextlib import suppress
from math import isinf
from pathlib import Path
from typing import NamedTuple

from kmc_epr.base.errors import KmcEprError
from kmc_epr.formats.script.applications import KINDS
from kmc_epr.formats.script.commands import Command
from kmc_epr.formats.script.filling import Filling
from kmc_epr.formats.script.output import OUTPUT, OutputCheck, warn_of_stop
from kmc_epr.formats.script.region import Region, Scale, read_scale
from kmc_epr.formats.script.solvers import check_solver, check_sweep, read_solver, read_sweep
from kmc_epr.formats.script.steps import CLOCK_RESOLUTION, RunCommand
from kmc_epr.formats.script.walk import Walk
from kmc_epr.lattice.geometry import Lattice

log = logging.getLogger(__name__)

CONTROL = ("if", "jump", "next", "clear")
BEFORE_THE_BOX = ("app_style", "dimension", "boundary", "processors", "create_box")
AFTER_THE_APP = ("lattice", "solve_style", "sweep", "sector", "temperature", "reset_time", "run")
SWITCHED_OFF = {"barrier": "none", "deposition": "off", "app_update_only": "no"}
OF_DIFFUSION = ("barrier", "deposition")
VARIABLE_STYLES = ("index", "loop", "equal", "world", "universe", "uloop")
HALVED_AXES = {"yes": None, "no": 0, "2": 1, "4": 2, "8": 3}  # by the first word of `sector`


class Sectors(NamedTuple):
    command: Command
    halved_axes: int | None  # the first so many; None for all


class SectorStep(NamedTuple):
    key: str = "nstop"  # or tstop
    value: float = 1.0


class ScriptRun:
    """A method `_on_<name>` takes the command of that name."""

    def __init__(self) -> None:
        self.app, self.states, self.temperature = "", 2, 0.0
        self.solver: Command | None = None
        self.sweep: Command | None = None
        self.sectors: Sectors | None = None
        self._step = SectorStep()
        self.processors: Command | None = None
        self.box: Region | None = None
        self.lattice: Lattice | None = None
        self.is_aligned = True  # the box's sides lie on the faces of unit cells
        self.filling: Filling | None = None
        self.runs: list[RunCommand] = []
        self.durations: list[float] = []  # of the runs that last any time, if none overshoots
        self.stats: float | None = None  # the time between rows of output, if they are even
        self._dimension, self._clock, self._last_id = 3, 0.0, 0
        self._reset: float | None = None
        self._prepared: object = None  # what the last run with `pre yes` was set up for
        self._periodic: tuple[bool, ...] = (True,) * 3
        self._scale: Scale | None = None
        self._regions: dict[str, tuple[Command, Scale]] = {}

    @property
    def step(self) -> SectorStep:
        """Without sectors a solver has no step, but a sweep keeps its own."""
        return self._step if self.sectors or self.sweep else SectorStep()

    def _on_app_style(self, command: Command) -> None:
        # A second application keeps nothing of the first.
        self.states, self.temperature, self._step = 2, 0.0, SectorStep()
        self.solver = self.sweep = self.sectors = self._reset = None
        self._clock = 0.0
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
        command.ends_at(1)
        self._dimension = command.whole(0)
        if self._scale or not 1 <= self._dimension <= 3:
            raise command.refusal("it must be 1, 2 or 3, and come before lattice")

    def _on_boundary(self, command: Command) -> None:
        if len(command.arguments) != 3 or not set(command.arguments) <= {"p", "n"}:
            raise command.refusal("it needs p or n for each of x, y and z")
        self._periodic = tuple(word == "p" for word in command.arguments)
        if not self.app and not all(self._periodic):  # a crash, where the meaning is plain
            warn_of_stop(command.refusal("an open side must come after app_style"))

    def _on_processors(self, command: Command) -> None:
        command.word(2)
        command.ends_at(3)
        self.processors = command

    def _on_lattice(self, command: Command) -> None:
        self._scale = read_scale(command, self._dimension)

    def _on_region(self, command: Command) -> None:
        if not self._scale:
            raise command.refusal("it needs a lattice command before it")
        if command.word(0) in self._regions:
            raise command.refusal("a region has this name already")
        self._regions[command.word(0)] = (command, self._scale)

    def _on_create_box(self, command: Command) -> None:
        if command.word(0) not in self._regions:
            raise command.refusal("no region has this name")
        command.ends_at(1)
        if not all(self._periodic[self._dimension :]):
            raise command.refusal(
                f"with `dimension {self._dimension}`, `boundary` must be p along the unused axes"
            )
        self.box = Region(*self._regions[command.word(0)])

    def _on_create_sites(self, command: Command) -> None:
        if self.lattice or not (self.box and self._scale and self.app):
            raise command.refusal("it must come once, after app_style and create_box")
        fills_region = command.word(0) == "region" and command.word(1) == self.box.name
        if command.word(0) != "box" and not fills_region:
            raise command.refusal("the sites must fill the whole box")
        self.lattice, self.is_aligned = self.box.filled(self._scale, self._periodic)
        self._last_id = self.box.last_id(self._scale, self.lattice)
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
        command.ends_at(1)
        self.filling = Filling(command, [], file=command.file(command.word(0)))

    def _on_temperature(self, command: Command) -> None:
        command.ends_at(1)
        self.temperature = command.number(0)
        if self.temperature < 0:
            raise command.refusal("it must be 0 or more")

    def _on_solve_style(self, command: Command) -> None:
        self.solver = read_solver(command)

    def _on_sweep(self, command: Command) -> None:
        self.sweep = read_sweep(command)

    def _on_sector(self, command: Command) -> None:
        if command.word(0) not in HALVED_AXES:
            raise command.refusal("it must begin with yes, no, 2, 4 or 8")
        halved, self._step = HALVED_AXES[command.word(0)], SectorStep()
        for index in range(1, len(command.arguments), 2):
            self._step = SectorStep(command.word(index), command.number(index + 1))
            if self._step.key not in ("nstop", "tstop") or self._step.value <= 0:
                raise command.refusal("only nstop or tstop can follow, with a number above 0")
        self.sectors = None if halved == 0 else Sectors(command, halved)

    def _on_stats(self, command: Command) -> None:
        self.stats = None
        with suppress(KmcEprError):
            if not {"logfreq", "loglinfreq"} & set(command.arguments) and command.number(0) > 0:
                self.stats = command.number(0)

    def _on_reset_time(self, command: Command) -> None:
        command.ends_at(1)
        self._clock = self._reset = command.number(0)
        if self._clock < 0:
            raise command.refusal("it must be 0 or more")

    def _prepare(self, command: Command) -> None:
        """SPPARKS checks this much even for a run of no length."""
        if not self.filling:
            raise command.refusal("no sites have been created")
        if self.sweep and self.solver:
            raise self.sweep.refusal("SPPARKS cannot sweep with a solver")
        if not (self.sweep or self.solver):
            raise command.refusal("it needs a solve_style or `sweep random` before it")
        self.filling.check(self.states, self._last_id)
        sweep = self.sweep and self.sweep.arguments
        set_up = (self.sectors and self.sectors[1:], sweep)
        if "pre no" in " ".join(command.arguments) and self._prepared not in (None, set_up):
            raise command.refusal("with `pre no`, SPPARKS misses a change of sectors or sweep")
        self._prepared = set_up

    def _on_run(self, command: Command) -> None:
        options = " ".join((*command.arguments[1:], ""))
        run = RunCommand(command, self._reset, "upto" in command.arguments)
        duration = run.length(self._clock)
        if not re.fullmatch("(upto |(pre|post) (yes|no) )*", options) or duration < 0:
            raise command.refusal("it needs a time, which only upto, pre and post can follow")
        if isinf(self._clock + duration):
            raise command.refusal("the runs add up to too large a number")
        if not self.durations and 0 < duration <= CLOCK_RESOLUTION * self._clock:
            raise command.refusal(f"so short a time is lost on a clock reset to {self._clock:g}")
        self._prepare(command)
        self.runs.append(run)
        self._clock, self._reset = self._clock + duration, None
        if not duration:
            return
        assert self.lattice
        if self.sweep:
            check_sweep(self.sweep, self.app, self.lattice, self.temperature > 0)
        if self.solver:
            check_solver(self.solver, self.app, self.states, self.lattice, self.temperature > 0)
        self.durations.append(duration)

    def _dynamics(self) -> tuple[object, ...]:
        """Lists all that can still change once there are sites."""
        sectors = self.sectors and self.sectors[1:]
        sweep = self.sweep and self.sweep.arguments
        return self.temperature, sectors, self.step, self.filling, sweep, bool(self.solver)

    def take(self, command: Command) -> None:
        is_off = command.arguments == (SWITCHED_OFF.get(command.name),)
        if not (is_off or hasattr(self, f"_on_{command.name}")):
            raise command.refusal("this command may change the dynamics, and is not supported")
        if not self.app and (is_off or command.name in AFTER_THE_APP):
            raise command.refusal("it must come after app_style")
        if self.box and command.name in BEFORE_THE_BOX:
            raise command.refusal("it must come before create_box")
        if command.name in OF_DIFFUSION and not (self.app.startswith("diffusion") and self.lattice):
            raise command.refusal("SPPARKS takes it only for diffusion, after create_sites")
        if is_off:
            return
        has_run, before = bool(self.durations), self._dynamics()
        getattr(self, f"_on_{command.name}")(command)
        if has_run and self._dynamics() != before:
            raise command.refusal(
                "it changes the dynamics between two runs; study each in a script of its own"
            )


def _check_form(command: Command) -> None:
    """The walk follows `variable` and `include`, also where SPPARKS would not take them."""
    if command.name == "include":
        command.ends_at(1)
        return
    if not re.fullmatch(r"\w+", command.word(0), re.ASCII):
        raise command.refusal("a name can have only letters, digits and underscores")
    command.supports(command.word(1), VARIABLE_STYLES, "style")
    if command.word(1) in ("loop", "uloop", "equal"):
        command.ends_at(3)


def read_script(path: Path, variables: Mapping[str, str]) -> ScriptRun:
    run, waiting, walk, output = ScriptRun(), [], Walk(path, variables), OutputCheck()
    for command in walk.commands():
        output.see(command)
        if command.name in OUTPUT and command.name != "stats":
            continue
        if command.fault and command.name != "stats":
            raise command.fault
        if command.name in ("variable", "include"):
            _check_form(command)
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
