"""`model.kind: spparks`: any script, run by the user's own binary."""

import os
from collections.abc import Mapping
from math import isfinite
from pathlib import Path

from kmc_epr.base.errors import KmcEprError
from kmc_epr.formats.run_table import RunTable
from kmc_epr.formats.script.footprint import Footprint
from kmc_epr.formats.script.stepping import SOLVER, stepping_of
from kmc_epr.formats.script.template import Editor, filled, going_on
from kmc_epr.formats.script.walk import Walk
from kmc_epr.formats.spparks_log import read_log
from kmc_epr.programs.code import code_behind, hides_its_program
from kmc_epr.programs.inputs import InputFile, Locate, find_executable, listed_files, split_words
from kmc_epr.programs.program import MUCH_SMALLER, Launch, Program, Splitting, fill_in
from kmc_epr.programs.schema import SMALL_STEP, SpparksSection
from kmc_epr.study.planned_point import part_of

ROWS = 10  # of a split run, unless the study says
# An error can level off at long steps, so a step ten times shorter need not be a short one.
SHORT_NSTOP, FEWEST_SHORT_STEPS = 0.02, 1000
FINER_SWEEPS = 4


def sector_command(word: str, splitting: Splitting) -> str:
    _, key, step, is_split = splitting
    setting = f" {'tstop' if key == 'dt' else key} {step:.13g}" if step else ""
    return f"sector {word if is_split else 'no'}{setting}"


class Spparks(Program):
    needs_terminal = True

    def __init__(
        self,
        model: SpparksSection,
        variables: Mapping[str, str],
        every: float | None,
        locate: Locate,
    ) -> None:
        script, self._variables = locate(model.script), dict(variables)
        self._binary = find_executable(model.program, locate, "model.program")
        self._launcher = split_words(model.launcher, "model.launcher") if model.launcher else []
        if self._launcher and os.sep in self._launcher[0]:  # a run starts in another folder
            self._launcher[0] = str(locate(self._launcher[0]))
        self._has_unsplit = model.reference != SMALL_STEP
        walk = Walk(script, variables, elsewhere=locate("."))
        commands = list(walk.commands())
        self.stepping = stepping_of(commands)
        if not self.stepping.durations:
            raise KmcEprError(f"{script} has no `run` command, so there is nothing to compare")
        self.unused_variables = walk.unused_variables()
        indices = (c for c in commands if c.name == "variable" and c.word(1) == "index")
        self.settable_variables = list(dict.fromkeys([*variables, *(c.word(0) for c in indices)]))
        footprint = Footprint.of(commands)
        editor = Editor(commands, self.stepping, footprint.reads_dumps, model.diagnostics)
        self._main, self._templates = script.name, editor.templates(walk.lines)
        self._runs, self.can_go_on = editor.runs, editor.can_go_on

        files = [InputFile.of(*pair) for pair in footprint.files.items()]
        files += [*listed_files(model.files, locate)]
        code = (self._binary, *code_behind(self._binary, locate(".")))
        files += [InputFile.of(str(path), path) for path in code]
        if hides_its_program(self._binary, locate(".")):
            self.unwatched = f"what the shell script {self._binary} starts"
        self.inputs = [*{f.name: f for f in files if f.name not in self._templates}.values()]
        self.folders, self.sector_word = footprint.folders, self.stepping.word
        self.sectors = self.stepping.sectors
        duration = sum(self.stepping.durations)
        self.duration = duration if isfinite(duration) and not walk.guesses else 0.0  # if unknown
        self.every = every or part_of(self.duration, ROWS) or None

    @property
    def identity(self) -> object:
        return self._templates, self._runs, self._variables, self.stepping.word, self.stepping.grid

    def command(self, launch: Launch) -> list[str]:
        ranks = launch.splitting.ranks
        launcher = fill_in(self._launcher, ranks=ranks) if ranks > 1 else []
        variables = [word for pair in self._variables.items() for word in ("-var", *pair)]
        return [*launcher, str(self._binary), "-in", self._main, *variables]

    def scripts(self, launch: Launch) -> dict[str, str]:
        grid = self.stepping.grid_for(launch.splitting.ranks)
        blanks = {
            "seed": launch.seed,
            "sector": sector_command(self.sector_word, launch.splitting),
            "grid": " ".join(map(str, ["processors", *grid])) if grid else "",
            "stats": f"stats {launch.every:.13g}" if launch.every else "",
        }
        # If only the run can tell its length, the walk has had to guess at the clock.
        exact_every = launch.every if launch.is_exact and self.duration else None
        for name, run in self._runs.items():
            blanks[name] = run.in_pieces(exact_every) if exact_every else run.text
        if launch.overshoot:
            every = exact_every if self.stepping.sweeps[-1] == SOLVER else None
            blanks["end"] = "\n".join(going_on(launch.overshoot, every))
        return {name: filled(text, **blanks) for name, text in self._templates.items()}

    def read(self, output: Path, launch: Launch, name: str) -> RunTable:
        table, ranks = read_log(output.read_text("utf-8", errors="replace"), name)
        if ranks != launch.splitting.ranks:
            raise KmcEprError(
                f"{name} had {ranks} rank(s), not {launch.splitting.ranks}; model.program must be "
                "built with the MPI of model.launcher"
            )
        return table

    def _short_steps(self, smallest: Splitting) -> list[Splitting]:
        """Steps with next to no error, to be tried in turn until the runs of one are fair."""
        by_time = self.duration / FEWEST_SHORT_STEPS
        short = SHORT_NSTOP if smallest.key == "nstop" else by_time
        first = min(smallest.step / MUCH_SMALLER, short or smallest.step)
        steps = [(smallest.key, first)]
        if not self.stepping.has_solver:  # a sweep rounds away much of a short step's attempts
            whole = [1.0] if smallest.key == "nstop" else []
            longer = sorted([*whole, *(first * 5**power for power in range(1, 5))])
            steps += [(smallest.key, s) for s in longer if s <= smallest.step / FINER_SWEEPS]
        elif smallest.key == "nstop" and by_time:  # in a cold system, any nstop lasts long
            steps.append(("dt", by_time))
        return [Splitting(smallest.ranks, key, float(f"{step:.3g}")) for key, step in steps]

    def references(self, smallest: Splitting) -> list[Splitting]:
        short = self._short_steps(smallest)
        if not self._has_unsplit:
            return short
        # `sweep random` has steps even without sectors. They do not change its law, but no row
        # falls between them, and an application may act once in each.
        step = 0.0
        if set(self.stepping.sweeps) == {"random"} and not self.stepping.is_off_lattice:
            step = part_of(smallest.step, FINER_SWEEPS)
            step = min(step, 1.0) if smallest.key == "nstop" else step
        unsplit = Splitting(1, smallest.key, step, is_split=False)
        return list(dict.fromkeys([unsplit, *(s._replace(ranks=1) for s in short), *short]))

    def probes(self, smallest: Splitting) -> list[Splitting]:
        """Only under a solver does `sector no` lose what an application does once in each step."""
        if set(self.stepping.sweeps) != {SOLVER} or self.stepping.is_off_lattice:
            return []
        by_rates = [] if smallest.key == "nstop" else [Splitting(1, "nstop", SHORT_NSTOP)]
        return by_rates + self._short_steps(smallest._replace(ranks=1))

    def caveats(self, ranks: list[int]) -> list[str]:
        if (own := self.stepping.ranks) == 1 or own in ranks:
            return []
        command = " ".join(map(str, ["processors", *self.stepping.grid]))
        return [f"The script's `{command}` is for {own} ranks, whose sectors were not studied."]

    def smaller_steps(self, smallest: Splitting) -> list[float]:
        steps = super().smaller_steps(smallest)
        if not self.stepping.has_whole_sweeps:
            return steps
        whole = {float(max(int(step), 1)) for step in steps if smallest.key == "nstop"}
        return sorted(step for step in whole if step < smallest.step)
