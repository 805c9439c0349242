"""What a script simulates, in the terms of the built-in simulator.

Whatever could give SPPARKS other dynamics than ours is refused, by its name and line.
"""

from collections.abc import Collection, Sequence
from contextlib import suppress
from math import prod
from pathlib import Path
from typing import NamedTuple

from kmc_epr.base.errors import KmcEprError
from kmc_epr.formats.script.applications import KINDS
from kmc_epr.formats.script.box import Box
from kmc_epr.formats.script.stepping import SOLVER, Run, Sector, Stepping
from kmc_epr.formats.script.walk import CONTROL, OUTPUT, Command, Script
from kmc_epr.lattice.catalogue import UNIT_CELLS
from kmc_epr.lattice.geometry import Lattice

IGNORED = (*OUTPUT, "seed", "label")
SWITCHED_OFF = {"barrier": ("none",), "deposition": ("off",), "app_update_only": ("no",)}
ONCE = ("app_style", "lattice", "create_box", "create_sites")
LAYOUT = (*ONCE, "dimension", "boundary", "processors", "region", "set", "read_sites")
DYNAMICS = ("temperature", "solve_style", "sweep", "sector")  # they may be repeated between runs
ANYWHERE = ("variable", "include", "reset_time", "run")

LATTICES = [name for name in UNIT_CELLS if name != "honeycomb"]
SITE_VALUE = ("site", "i1")
MOST_UNIT_CELLS, MOST_SITES = 2**31 - 1, 2**63 - 1  # along an axis, and in all, as in SPPARKS
CLOCK_RESOLUTION = 1e-12  # a smaller share of the clock's time is lost to rounding


def _check_choice(command: Command, choice: str, choices: Collection[str], what: str) -> None:
    if choice not in choices:
        supported = ", ".join(choices)
        raise command.refusal(f"this {what} is not supported; those that are: {supported}")


def _set_up(commands: Sequence[Command], runs: Sequence[Run]) -> list[Command]:
    """Lists the commands that bear on these runs, once sure that all have the same dynamics."""
    found: list[Command] = []
    settings: dict[str, tuple[str, ...]] = {}
    has_run = False
    for command in commands:
        name, arguments = command.name, command.arguments
        if name == "stats":
            found.append(command)
        if name in IGNORED or arguments == SWITCHED_OFF.get(name):
            continue
        if command.fault:
            raise command.fault
        if command is runs[-1].command:  # what follows has no effect
            break
        has_run |= command is runs[0].command
        if name == "reset_time":
            command.number(0)  # `Stepping` has passed over one that is no number
        if name in ANYWHERE:
            continue
        if name in CONTROL:
            raise command.refusal("branches and loops are not supported; write out the one run")
        if name not in (*LAYOUT, *DYNAMICS):
            raise command.refusal("this command may change the dynamics, and is not supported")
        if name in ONCE and name in settings:
            raise command.refusal(f"a second `{name}` is not supported")
        if has_run and not (name in DYNAMICS and arguments == settings.get(name)):
            raise command.refusal(
                "it changes the dynamics between two runs; study each in a script of its own"
            )
        settings[name] = arguments
        found.append(command)
    return found


def _check_runs(runs: Sequence[Run]) -> None:
    for before, run in zip([runs[0], *runs], runs, strict=False):
        run.command.number(0)  # `Stepping` has passed over one that is no number
        if run.duration < 0:
            raise run.command.refusal("it would end before it begins")
        if 0 < run.duration <= CLOCK_RESOLUTION * (run.reset or 0):
            raise run.command.refusal(f"so short a time is lost on a clock reset to {run.reset:g}")
        has_changed = (run.sector.word, run.sweep) != (before.sector.word, before.sweep)
        if has_changed and "pre no" in " ".join(run.command.arguments):
            raise run.command.refusal("with `pre no`, SPPARKS misses a change of sectors or sweep")


def _lattice(command: Command, box: Box) -> Lattice:
    cell = UNIT_CELLS[command.word(0)]
    if len(cell.sites) > 1 and not box.is_aligned:
        raise box.region.refusal("an open side cuts through unit cells; use whole numbers")
    if max(box.shape) > MOST_UNIT_CELLS or prod(box.shape) * len(cell.sites) > MOST_SITES:
        raise box.region.refusal("it holds more sites than SPPARKS can count")
    return Lattice(cell, box.shape, box.periodic)


class Start(NamedTuple):
    """Each site is drawn by itself from the shares, unless it is unique or read from a file."""

    command: Command  # the last that changed it
    shares: list[tuple[range, float]]  # the chance of each range, whose values are all alike
    is_unique: bool = False
    file: Path | None = None


def _created(command: Command, box: Box) -> Start:
    """Reads `create_sites`."""
    match command.arguments:
        case ("box", *options):
            pass
        case ("region", box.name, *options):
            pass
        case _:
            raise command.refusal("the sites must fill the whole box")
    if options and not (len(options) == 3 and options[0] == "value" and options[1] in SITE_VALUE):
        raise command.refusal("only `value site N` can follow")
    value = command.whole(len(command.arguments) - 1) if options else 0
    return Start(command, [(range(value, value + 1), 1.0)])


def _after_set(start: Start, command: Command, box: Box) -> Start:
    numbers = {"value": 1, "range": 2, "unique": 0}.get(command.word(1))
    if command.word(0) not in SITE_VALUE or numbers is None:
        raise command.refusal("only `set site` with value, range or unique is supported")
    fraction = 1.0
    for index in range(2 + numbers, len(command.arguments), 2):
        option, setting = command.word(index), command.word(index + 1)
        if option == "fraction":
            fraction = command.number(index + 1)
        elif option != "loop" and (option, setting) != ("region", box.name):
            raise command.refusal(
                f"a start that depends on `{option}` is not supported; write it with `dump "
                "sites`, and read it with `read_sites`"
            )
    if not 0 < fraction <= 1:
        raise command.refusal("the fraction must be above 0, and at most 1")
    if fraction < 1 and (start.file or start.is_unique or not numbers):
        raise command.refusal("a fraction cannot be mixed with unique values or a file")
    if not numbers:
        return Start(command, [], is_unique=True)
    values = range(command.whole(2), command.whole(1 + numbers) + 1)
    kept = [(old, chance * (1 - fraction)) for old, chance in start.shares if fraction < 1]
    return Start(command, [*kept, (values, fraction)])


def _time_between_rows(stats: Command | None) -> float | None:
    """Gives None unless the rows are evenly spaced. A study needs no output, so none is refused."""
    with suppress(KmcEprError):
        if stats and stats.number(0) > 0 and not {"logfreq", "loglinfreq"} & set(stats.arguments):
            return stats.number(0)
    return None


class Physics:
    """The one model, box, start and step that all of a script's runs have."""

    def __init__(self, script: Script) -> None:
        self.stepping = Stepping(script)
        self.runs = self.stepping.runs
        self._read_application(script)  # first, since another one brings commands of its own
        lasting = [run for run in self.runs if run.duration != 0]
        if not lasting:
            raise KmcEprError(f"{script.path} has no `run` command that lasts any time")
        commands = _set_up(script.commands, lasting)
        _check_runs(self.runs)
        self.durations = [run.duration for run in lasting]
        self.settings = {command.name: command for command in commands}  # the last of each name
        self._first_run = lasting[0].command

        temperature = self.settings.get("temperature")
        self.temperature = temperature.number(0) if temperature else 0.0
        self._read_sites(commands)
        if (command := self.settings.get("sector")) and not Sector.parse(command.arguments):
            raise command.refusal("it takes yes, no, 2, 4 or 8, and then nstop or tstop, above 0")
        self.sector, self.is_swept = lasting[0].sector, lasting[0].sweep != SOLVER
        solver = self.settings.get("solve_style")
        self.solver = solver.word(0) if solver else "none"
        if self.is_swept == (self.solver != "none"):
            raise self._first_run.refusal("it needs either a solve_style or a sweep before it")
        if self.is_swept:
            self._check_sweep(self.settings["sweep"])
        else:
            self._check_solver(self.settings["solve_style"])
        self.stats = _time_between_rows(self.settings.get("stats"))

    def _needed(self, name: str) -> Command:
        if name not in self.settings:
            raise self._first_run.refusal(f"it needs `{name}` before it")
        return self.settings[name]

    def _read_application(self, script: Script) -> None:
        if not (commands := script.named("app_style")):
            raise KmcEprError(f"{script.path} has no `app_style` command")
        command = commands[0]
        if command.fault:
            raise command.fault
        self.is_diffusion = command.word(0) == "diffusion"
        self.app = " ".join(command.arguments) if self.is_diffusion else command.word(0)
        _check_choice(command, self.app, KINDS, "application")
        self.states = command.whole(1) if self.app.startswith("potts") else 2
        if self.states < 2:
            raise command.refusal("nothing can happen with fewer than 2 states")

    def _read_sites(self, commands: Sequence[Command]) -> None:
        if "read_sites" in self.settings and "create_sites" not in self.settings:
            raise self.settings["read_sites"].refusal(
                "sites that a file defines are not supported; make them with lattice, region, "
                "create_box and create_sites, and read only their values"
            )
        regions = {command.word(0): command for command in commands if command.name == "region"}
        if not (region := regions.get(self._needed("create_box").word(0))):
            raise self.settings["create_box"].refusal("no region has this name")
        lattice = self._needed("lattice")
        _check_choice(lattice, lattice.word(0), LATTICES, "lattice")
        self.box = Box.read(lattice, region, self.settings.get("boundary"))
        self.lattice = _lattice(lattice, self.box)
        self.start = _created(self._needed("create_sites"), self.box)
        for command in commands:
            if command.name == "set":
                self.start = _after_set(self.start, command, self.box)
            elif command.name == "read_sites":
                self.start = Start(command, [], file=command.file(command.word(0)))
        if not all(1 <= own.start < own.stop <= self.states + 1 for own, _ in self.start.shares):
            problem = f"after this, not every site has a value from 1 to {self.states:,}"
            raise self.start.command.refusal(problem)

    def _check_solver(self, solver: Command) -> None:
        _check_choice(solver, self.solver, ("linear", "tree", "group"), "solver")
        if self.solver != "group":
            return
        if self.temperature > 0 and self.app != "diffusion off hop":
            raise solver.refusal(
                "above temperature 0, this solver of SPPARKS has been seen to sample a wrong law; "
                "prefer `solve_style tree`"
            )
        # Each move now has the rate 1, so a site's propensity is its number of moves.
        most = self.lattice.unit_cell.coordination
        if not self.is_diffusion:
            most = min(most, self.states - 1)
        if solver.number(1) < most or solver.number(2) > 1:
            raise solver.refusal(
                f"a site's propensity runs from 1 to {most}, and SPPARKS changes those that lie "
                "outside these bounds; prefer `solve_style tree`"
            )

    def _check_sweep(self, sweep: Command) -> None:
        if sweep.word(0) != "random":
            raise sweep.refusal(
                "an ordered sweep has other dynamics than kinetic Monte Carlo; only `sweep "
                "random` and the solvers are supported"
            )
        if self.app == "diffusion off hop":
            raise sweep.refusal(
                f"under a sweep, none of our models has the rates of {self.app}; it is supported "
                "with a solver"
            )
        if self.is_diffusion and not all(self.lattice.periodic):
            raise sweep.refusal(
                "beware of a fault in SPPARKS itself: under a sweep, a hop towards a neighbour "
                "that an open side lacks lands on some other site, so this script's results are "
                "wrong even on one rank; use `solve_style tree`"
            )
        # A mask skips the sites with more like than unlike neighbours, as if they could not move.
        is_masked = sweep.arguments[-2:] == ("mask", "yes")
        if is_masked and self.temperature > 0:
            raise sweep.refusal("above temperature 0, a mask suppresses moves")
        if is_masked and self.lattice.has_self_bonds:
            raise sweep.refusal(
                "across a periodic side of 1 a site is its own neighbour, which the mask counts, "
                "so it suppresses moves; drop the mask, or open that side with `boundary`"
            )
