"""The reader's words for each observable and its unit, and for the step."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, Self

import xarray as xr

from kmc_epr.methods.observables import ENERGY, RADIUS, SCRIPT_WORDS
from kmc_epr.study.criterion import Criterion
from kmc_epr.summary.tables import describe, step_axis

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


def step_name(key: str, step: float) -> str:
    """SPPARKS's own words are written as in its `sector` command."""
    return f"{key} {step:g}" if key in ("nstop", "tstop") else describe({key: float(f"{step:g}")})


class Vocabulary(NamedTuple):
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
            return cls(summary.attrs.get("unnamed", {}), key, functions=own)
        if key == "dt" and script.sweeps:
            return cls(SCRIPT_WORDS, "nstop", script.sweeps, functions=own)
        return cls(SCRIPT_WORDS, "tstop" if key == "dt" else key, functions=own)

    def step(self, step: float | str) -> str:
        if isinstance(step, str):  # a folder of runs
            return f"`{step}`"
        return step_name(self.step_key, step * self.step_factor)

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
