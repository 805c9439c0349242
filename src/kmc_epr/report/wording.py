"""How verdicts and figures write numbers and names, and how a template becomes a verdict."""

import re
from collections.abc import Iterable, Mapping, Sequence
from functools import cache
from math import isfinite
from pathlib import Path
from typing import Any, NamedTuple, Self

import jinja2
import pandas as pd
import xarray as xr

from kmc_epr.base.version import __version__
from kmc_epr.methods.observables import ENERGY, RADIUS, SCRIPT_WORDS
from kmc_epr.study.criterion import Criterion
from kmc_epr.study.writing import tidy
from kmc_epr.summary.tables import describe, step_axis, unnamed_moves

MOST_LINES, ASIDE = 8, "~ "  # see shared.j2
UNITS = {  # by how the name begins
    ENERGY: "unlike neighbours per site",
    "grain_size": "sites",
    RADIUS: "lattice spacings",
    "islands": "per site",
    "island_size": "sites",
    "overlap_": "share of sites",
    "coverage": "share of sites",
    "fraction_": "share of sites",
    "correlation": "per bond",
    "rate_": "per site and unit time",
}


class Vocabulary(NamedTuple):
    """The reader's words for each observable and its unit, and for the step."""

    words: Mapping[str, str]  # where they differ from the summary's names
    step_key: str
    step_factor: float = 1.0  # on the summary's step
    units: Mapping[str, str] = UNITS
    functions: Sequence[str] = ()  # the user's observables, whose units are not known

    @classmethod
    def of(cls, summary: xr.Dataset, criterion: Criterion) -> Self:
        key, script = step_axis(summary), criterion.script
        if program := criterion.program:  # its columns keep their names, and have no known units
            return cls({}, "tstop" if key == "dt" and program.sector_word else key, units={})
        own = summary.attrs.get("functions", ())
        if not script:
            return cls(unnamed_moves(summary), key, functions=own)
        if key == "dt" and script.sweeps:
            return cls(SCRIPT_WORDS, "nstop", script.sweeps, functions=own)
        return cls(SCRIPT_WORDS, "tstop" if key == "dt" else key, functions=own)

    def step(self, step: float | str) -> str:
        if isinstance(step, str):  # a folder of runs
            return f"`{step}`"
        key, size = self.step_key, f"{step * self.step_factor:g}"
        # SPPARKS's own words are written as in its `sector` command.
        return f"{key} {size}" if key in ("nstop", "tstop") else describe({key: float(size)})

    def word(self, name: str) -> str:
        return self.words.get(name, name)

    def title(self, name: str) -> str:
        return self.word(name).removeprefix("the ").replace("_", " ") if self.units else name

    def unit(self, name: str) -> str:
        unit = next((unit for start, unit in self.units.items() if name.startswith(start)), "")
        return "" if name in self.functions else unit.removeprefix(self.title(name)).strip()

    def label(self, name: str) -> str:
        """For an axis: the words, and below them any unit."""
        title, unit = self.title(name), self.unit(name)
        return f"{title}\n({unit})" if unit else title


def two_digits(number: float, sign: str = "") -> str:
    """Rounds to two significant digits. With a `sign` of "+", that is written too."""
    rounded = float(f"{number:.2g}")
    text = f"{rounded:{sign},.0f}" if 10 <= abs(rounded) < 1e6 else f"{rounded:{sign}#.2g}"
    return text.replace("-", "−", 1) if number < 0 else text if number else "0"


def time_name(time: float, digits: int = 3) -> str:
    """Rounds to so many digits, and writes 2880 where `.3g` would write 2.88e+03."""
    return f"{tidy(time, digits):g}"


def listed(words: Iterable[object]) -> str:
    *most, last = map(str, words)
    return f"{', '.join(most)} and {last}" if most else last


def sides_name(sides: Sequence[int]) -> str:
    return "x".join(map(str, sides if len(set(sides)) > 1 else sides[:1]))


def setup_name(setup: dict[str, Any]) -> str:
    if "width" not in setup:  # it is not our simulator's
        return describe(setup) or "the program"
    owner = f" (hops owned by their {setup['hop_owner']})" if "hop_owner" in setup else ""
    return f"{setup['scheme']} on {setup['decomposition']} of width {setup['width']}{owner}"


def limit_name(criterion: Criterion) -> str:
    limit, share = criterion.limit, criterion.scatter
    return f"{limit} or {share:g} of the scatter" if share else str(limit)


@cache
def _templates() -> jinja2.Environment:
    """The templates write plain text, which the page escapes."""
    environment = jinja2.Environment(loader=jinja2.FileSystemLoader(Path(__file__).parent))
    environment.globals["version"] = __version__
    environment.tests["finite"] = isfinite
    environment.filters |= {
        "describe": describe,
        "limit": limit_name,
        "listed": listed,
        "long_time": "{:,.6g}".format,
        "number": "{:g}".format,
        "percent": "{:.0%}".format,
        "sides": sides_name,
        "setup": setup_name,
        "thousands": "{:,}".format,
        "time": time_name,
        "two_digits": two_digits,
    }
    return environment


def macros_of(template: str, **variables: Any) -> Any:
    """A template as an object, whose methods are its macros."""
    return _templates().get_template(template).make_module(variables)


def lines_of(text: str) -> list[str]:
    """Cuts what a macro wrote into lines at its dashes, and tidies the spaces."""
    lines = (" ".join(line.split()) for line in re.split(r"(?m)^ *-(?=\s)", text))
    return list(dict.fromkeys(re.sub(r" ([.,:;](?= |$))", r"\1", line) for line in lines if line))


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
        cls, macros: Any, command: list[str], rows: list[dict[str, Any]], is_about_bias: bool
    ) -> Self:
        """Takes the sentences from a template's macros. Each row's `notes` become footnotes."""
        lines, (methods,) = lines_of(macros.headline()), lines_of(macros.methods())
        asides = [line for line in lines if line.startswith(ASIDE)]
        asides = asides[: max(len(lines) + len(command) - MOST_LINES, 0)]
        lines = [line.removeprefix(ASIDE) for line in lines if line not in asides]

        notes = dict.fromkeys(note for row in rows for note in row["notes"])
        marks = {note: f"[{number}]" for number, note in enumerate(notes, 1)}
        table = pd.DataFrame(rows).fillna("–")
        table["notes"] = [" ".join(marks[note] for note in row["notes"]) for row in rows]
        cells = [table.columns.tolist(), *table.to_numpy().tolist()]
        footnotes = [line.removeprefix(ASIDE) for line in asides]
        footnotes += [f"{mark} {note}" for note, mark in marks.items()]
        return cls(lines, command, cells, footnotes, methods, is_about_bias)

    @property
    def headline(self) -> str:
        return "\n".join([*self.lines, *self.command])

    def __str__(self) -> str:
        table = pd.DataFrame(self.table[1:], columns=self.table[0]).to_string(index=False)
        return "\n".join([self.headline, "", table, "", *self.footnotes]).rstrip()
