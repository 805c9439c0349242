"""`model.kind: spparks`: any script, run by the user's own binary."""

import os
from collections.abc import Mapping, Sequence
from math import isclose
from pathlib import Path

from kmc_epr.base.errors import KmcEprError
from kmc_epr.formats.run_table import RunTable
from kmc_epr.formats.script import reductions
from kmc_epr.formats.script.applications import Keys
from kmc_epr.formats.script.box import Box, Layout
from kmc_epr.formats.script.copies import Changes, Copier, Footprint
from kmc_epr.formats.script.stepping import SOLVER, Stepping
from kmc_epr.formats.script.walk import Line, Script
from kmc_epr.formats.spparks_log import read_log
from kmc_epr.lattice.geometry import shape_label
from kmc_epr.study.plan import part_of
from kmc_epr.study.programs import inputs
from kmc_epr.study.programs.inputs import InputFile, Locate
from kmc_epr.study.programs.program import MUCH_SMALLER, Launch, Program, Splitting, fill_in
from kmc_epr.study.programs.schema import SMALL_STEP, SUBDOMAIN, ProgramRunSection, SpparksSection
from kmc_epr.study.schema import ScriptSection

ROWS = 10  # of a split run, unless the study says
# An error can level off at long steps, so a step ten times shorter need not be a short one.
SHORT_NSTOP, FEWEST_SHORT_STEPS = 0.02, 1000
FINER_SWEEPS = 4


def sector_command(word: str, splitting: Splitting) -> str:
    _, key, step, is_split = splitting
    setting = f" {'tstop' if key == 'dt' else key} {step:.13g}" if step else ""
    return f"sector {word if is_split else 'no'}{setting}"


def original_keys(whole: Layout, studied: Layout, ranks: Sequence[int], basis: int = 1) -> Keys:
    """The keys of `report.script` that tell what a stand-in box stands in for."""
    pairs = zip("xyz", whole.periodic, studied.periodic, strict=False)
    return {
        "ranks": dict.fromkeys(ranks, shape_label(studied.cells)),
        "sites": whole.size * basis,
        "width": shape_label(whole.widths),
        "open_axes": "".join(axis for axis, was, is_now in pairs if was != is_now),
    }


class Spparks(Program):
    needs_terminal = True

    def __init__(
        self,
        model: SpparksSection,
        variables: Mapping[str, str],
        run: ProgramRunSection,
        ranks: Sequence[int] | None,
        locate: Locate,
    ) -> None:
        """Without `ranks`, they are those of the script's `processors`."""
        self._binary = inputs.find_executable(model.program, locate, "model.program")
        launcher = inputs.split_words(model.launcher, "model.launcher") if model.launcher else []
        if launcher and os.sep in launcher[0]:  # a run starts in another folder
            launcher[0] = str(locate(launcher[0]))
        self._launcher, self._has_unsplit = launcher, model.reference != SMALL_STEP

        script = Script(locate(model.script), variables, elsewhere=locate("."))
        self._main, self._variables = script.path.name, script.variables
        self.unused_variables = script.unused_variables()
        self.stepping = Stepping(script)
        self.ranks = sorted(ranks or [self.stepping.ranks])
        self.sector_word, self.sectors = self.stepping.word, 2**self.stepping.halved_axes
        self.can_be_shortened = reductions.can_be_shortened(script, self.stepping)
        self.sets_own_time = reductions.sets_own_time(script)
        if edits := self._smaller(script, model) | self._shorter(script, run.time):
            script = Script(script.path, variables, locate("."), edits)
            self.stepping = Stepping(script)
        if box := Box.of(script):
            self.widths = Layout.of(
                box, self.stepping, [1] if self.stands_for else self.ranks
            ).widths
        self._box = box
        self.duration = self.stepping.duration if not script.guesses else 0.0  # if unknown
        self.every = run.sample_every or part_of(self.duration, ROWS) or None

        footprint = Footprint(script)
        self._copier = Copier(script, self.stepping, footprint.reads_dumps, model.diagnostics)
        self.folders, self.can_go_on = footprint.folders, self._copier.can_go_on
        self._plain_copy = self._copier.texts(Changes(seed=1, sector="sector no"))

        files = [InputFile.of(*pair) for pair in footprint.files.items()]
        files += inputs.listed_files(model.files, locate)
        code = (self._binary, *inputs.code_behind(self._binary, locate(".")))
        files += [InputFile.of(str(path), path) for path in code]
        self.inputs = [*{f.name: f for f in files if f.name not in self._plain_copy}.values()]
        if inputs.hides_its_program(self._binary, locate(".")):
            self.unwatched = f"what the shell script {self._binary} starts"

    def _smaller(self, script: Script, model: SpparksSection) -> dict[Line, str]:
        if model.box != SUBDOMAIN:
            if model.width:
                raise KmcEprError(f"model.width: it needs `box: {SUBDOMAIN}`")
            return {}
        if (why := reductions.why_no_stand_in(script)) or not (box := Box.of(script)):
            raise KmcEprError(f"model.box: no subdomain can stand in for the box: {why}")
        (whole := Layout.of(box, self.stepping, self.ranks)).refuse_thin_sectors()
        studied = whole.subdomain(model.width)
        self.original = ScriptSection(**original_keys(whole, studied, self.ranks))
        self.box_share = studied.size / whole.size
        self.assumed_uniform = reductions.unknown_application(script)
        return reductions.in_box(script, box, studied)

    def _shorter(self, script: Script, time: float | None) -> dict[Line, str]:
        if not time or isclose(time, own := self.stepping.duration):
            return {}
        if not self.can_be_shortened or time > own:
            raise KmcEprError(
                "run.time: it can only shorten a script whose runs follow one another in its own "
                "file, with no loop or reset of the clock, and no additive application"
            )
        self.original = (self.original or ScriptSection()).model_copy(update={"time": own})
        return reductions.ending_at(script, self.stepping, time)

    @property
    def identity(self) -> object:
        return self._plain_copy, self._variables, self.stepping.word, self.stepping.grid

    def command(self, launch: Launch) -> list[str]:
        ranks = launch.splitting.ranks
        launcher = fill_in(self._launcher, ranks=ranks) if ranks > 1 else []
        variables = [word for pair in self._variables.items() for word in ("-var", *pair)]
        return [*launcher, str(self._binary), "-in", self._main, *variables]

    def _grid(self, ranks: int) -> tuple[int, ...]:
        """Gives the numbers for `processors`, unless SPPARKS's own choice must serve."""
        if (grid := self.stepping.grid_for(ranks)) and self._box:
            return (*self._box.grid(self.stepping, ranks), 1, 1)[:3]
        return grid

    def scripts(self, launch: Launch) -> dict[str, str]:
        changes = Changes(
            launch.seed,
            sector_command(self.sector_word, launch.splitting),
            self._grid(launch.splitting.ranks),
            launch.every,
            # If only the run can tell its length, the walk has had to guess at the clock.
            has_exact_rows=bool(launch.is_exact and launch.every and self.duration),
            overshoot=launch.overshoot,
        )
        return self._copier.texts(changes)

    def read(self, output: Path, launch: Launch, name: str) -> RunTable:
        table, ranks = read_log(output.read_text("utf-8", errors="replace"), name)
        if ranks != launch.splitting.ranks:
            raise KmcEprError(
                f"{name} had {ranks} rank(s), not {launch.splitting.ranks}; model.program must be "
                "built with the MPI of model.launcher"
            )
        return table

    def _short_steps(self, smallest: Splitting) -> list[Splitting]:
        """Lists steps with next to no error, to be tried until the runs of one are fair."""
        by_time = self.duration / FEWEST_SHORT_STEPS
        short = SHORT_NSTOP if smallest.key == "nstop" else by_time
        first = min(smallest.step / MUCH_SMALLER, short or smallest.step)
        steps = [(smallest.key, first)]
        if SOLVER not in self.stepping.sweeps:  # a sweep rounds away many attempts of a short step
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
        if self.stepping.sweeps == {"random"} and not self.stepping.is_off_lattice:
            step = part_of(smallest.step, FINER_SWEEPS)
            step = min(step, 1.0) if smallest.key == "nstop" else step
        unsplit = Splitting(1, smallest.key, step, is_split=False)
        return list(dict.fromkeys([unsplit, *(s._replace(ranks=1) for s in short), *short]))

    def probes(self, smallest: Splitting) -> list[Splitting]:
        """Only under a solver does `sector no` lose what an application does once in each step."""
        if self.stepping.sweeps != {SOLVER} or self.stepping.is_off_lattice:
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
