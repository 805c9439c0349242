"""What all verdicts share: their form, and how they write numbers and names."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import pandas as pd

from kmc_epr.base.version import __version__
from kmc_epr.study.criterion import Criterion
from kmc_epr.study.writing import tidy
from kmc_epr.summary.tables import describe
from kmc_epr.verdict.spparks import SpparksAdvice

CELLS_CONFLICT = "But its cells conflict, so it cannot run in parallel."
NOT_COVERED = (
    "That does not cover time correlations (`observables.lags`), or the way to equilibrium."
)
CHECKED_WITH = (
    f"We checked the error of the parallel schedule with kmc-epr {__version__}, which builds on "
    "Gourgoulias, Katsoulakis and Rey-Bellet, Information Criteria for quantifying loss of "
    "reversibility in parallelized KMC (arXiv:1605.02375)."
)


class Ending(NamedTuple):
    """The end of a verdict."""

    lead_in: str = ""
    command: Sequence[str] = ()  # its lines


class Verdict(NamedTuple):
    """The advice for one physical system, as plain data that goes through JSON and back."""

    lines: list[str]  # the answer first
    command: list[str]  # the last lines, to paste
    table: list[list[str]]  # the headings first
    footnotes: list[str]
    methods: str  # a paragraph for a paper
    is_about_bias: bool

    @classmethod
    def of(
        cls,
        system: dict[str, Any],
        lines: list[str],
        ending: Ending,
        rows: list[dict[str, Any]],
        methods: str,
        is_about_bias: bool,
    ) -> Self:
        """Each row's `notes` become footnotes."""
        notes = dict.fromkeys(note for row in rows for note in row["notes"])
        marks = {note: f"[{number}]" for number, note in enumerate(notes, 1)}
        table = pd.DataFrame(rows).fillna("–")
        table["notes"] = [" ".join(marks[note] for note in row["notes"]) for row in rows]
        if system:
            lines = [f"{lines[0].removesuffix('.')} ({describe(system)}).", *lines[1:]]
        lines = [*lines, ending.lead_in] if ending.lead_in else lines
        footnotes, methods = [f"{marks[n]} {n}" for n in notes], f"{CHECKED_WITH} {methods}"
        cells = [table.columns.tolist(), *table.to_numpy().tolist()]
        return cls(lines, list(ending.command), cells, footnotes, methods, is_about_bias)

    @property
    def headline(self) -> str:
        return "\n".join([*self.lines, *self.command])

    def __str__(self) -> str:
        table = pd.DataFrame(self.table[1:], columns=self.table[0]).to_string(index=False)
        return "\n".join([self.headline, "", table, "", *self.footnotes]).rstrip()


def two_digits(number: float, sign: str = "") -> str:
    """Rounds to two significant digits. With a `sign` of "+", that is written too."""
    rounded = float(f"{number:.2g}")
    text = f"{rounded:{sign},.0f}" if 10 <= abs(rounded) < 1e6 else f"{rounded:{sign}#.2g}"
    return text.replace("-", "−", 1) if number < 0 else text if number else "0"


def time_name(time: float) -> str:
    """Rounds to three digits, and writes 2880 where `.3g` would write 2.88e+03."""
    return f"{tidy(time, 3):g}"


def listed(words: Sequence[object]) -> str:
    *most, last = map(str, words)
    return f"{', '.join(most)} and {last}" if most else last


def setup_name(setup: dict[str, Any]) -> str:
    if "width" not in setup:  # it is not our simulator's
        return describe(setup) or "the program"
    owner = f" (hops owned by their {setup['hop_owner']})" if "hop_owner" in setup else ""
    return f"{setup['scheme']} on {setup['decomposition']} of width {setup['width']}{owner}"


def ranks_name(ranks: Sequence[int]) -> str:
    return (
        f"{listed([f'{count:,}' for count in ranks])} {'rank' if list(ranks) == [1] else 'ranks'}"
    )


def limit_name(criterion: Criterion) -> str:
    limit, share = criterion.limit, criterion.scatter
    return f"{limit} or {share:g} of the scatter" if share else str(limit)


def as_in_command(name: str, command: str | None) -> str:
    """Adds to a step's name the command's number for it, if SPPARKS has another unit of time."""
    if not command or command.split()[-1] == name.split()[-1]:
        return name
    return f"{name} (tstop {command.split()[-1]} in SPPARKS's unit of time)"


def spparks_setting(advice: SpparksAdvice) -> str:
    """Says how SPPARKS must be run for the commands to hold."""
    where = f"with subdomains {advice.spparks_subdomain} wide"
    if advice.spparks_processors:
        where += f" (`{advice.spparks_processors}` for this box)"
    return f"{where} and {advice.spparks_mode}" if advice.spparks_mode else where


def spparks_notes(advice: SpparksAdvice) -> list[str]:
    if not advice.spparks:
        return []
    where = f"in SPPARKS, {spparks_setting(advice)}"
    if len(advice.spparks.splitlines()) > 1:
        return [f"{where}, since the step is too short for `sweep`:\n{advice.spparks}"]
    notes = [f"{where}: {advice.spparks}"]
    if advice.spparks_nstop:
        notes.append(f"under `sweep random` the same step is: {advice.spparks_nstop}")
    return notes
