"""Spells out what a verdict is asked: which observables, and at which times."""

from typing import NamedTuple, Self

import numpy as np
import xarray as xr

from kmc_epr.base.errors import KmcEprError
from kmc_epr.formats.run_table import EVENTS
from kmc_epr.methods.observables import ALL, EXPONENT, observables_named, proper_names
from kmc_epr.study.criterion import Criterion
from kmc_epr.study.names import END, REFERENCE
from kmc_epr.study.timing import fault_in_times
from kmc_epr.study.writing import round_down
from kmc_epr.summary.criteria import criterion_of
from kmc_epr.summary.tables import is_transient, measures_bias

FIRST_SHARE = 0.1  # of the run: by default it is judged from there on


def _counts_of_events(summary: xr.Dataset, names: list[str]) -> list[str]:
    """The observable that counts all events, if there is one, and then its parts."""
    if len(moves := summary.attrs.get("moves", ())) != 1:
        return [name for name in names if name.casefold() == EVENTS.casefold()][:1]
    # A user's one function may well serve moves whose rates are results in their own right.
    has_parts = summary.attrs["model"] != "custom"
    return [n for n in names if n == moves[0] or (has_parts and n.startswith(f"{moves[0]}_"))]


def _times(summary: xr.Dataset, criterion: Criterion) -> tuple[float, float] | None:
    end = float(summary[END].min()) if is_transient(summary) else None
    if during := criterion.during:
        fault = fault_in_times(during, end, is_sampled=measures_bias(summary))
        if fault and not criterion.program:  # of a program, the verdict names what has no data
            raise KmcEprError(f"during: {fault}")
        return during[0], during[1]
    if end is None or not measures_bias(summary):  # a solver gives only the last time
        return None if end is None else (end, end)
    end, times = criterion.sampling.time or end, summary["course.x"]
    serial = summary["course.value"].sel({"curve.part": REFERENCE, "curve.bound": "value"})
    # A set-up may run on far past its reference, and a table may have no row for time 0.
    first, last = float(times.min()), float(np.fmin(end, times.where(serial.notnull()).max()))
    start = first if first > last / 2 else min(first, 0)
    return (end if first == end else start + round_down(FIRST_SHARE * (last - start), 2)), end


class Question(NamedTuple):
    observables: list[str]
    during: tuple[float, float] | None  # None for stationary means
    events: str | None  # the count that is held only to its alarm
    set_aside: list[str]  # what `all` leaves out, and is not asked for by name

    @classmethod
    def of(cls, summary: xr.Dataset, criterion: Criterion, varies: xr.DataArray) -> Self:
        """`varies` tells for each observable whether any run has shown something of its bias."""
        names = varies["observable"].to_numpy().tolist()
        words = proper_names(criterion.observable or [ALL], names, summary.attrs.get("unnamed", {}))
        counts = _counts_of_events(summary, names)
        of_program = criterion.program.set_aside if criterion.program else []
        aside = [name for name in (*counts, *of_program) if name not in words]
        asked = [name for name in observables_named(words, names) if name not in aside]
        if ALL in words and not np.any(varies.sel(observable=asked)):
            asked += [name for name in counts[:1] if name not in asked]  # there is no other
        if not asked:
            raise KmcEprError(f"name the observable to judge: {', '.join(names)}")
        fitted = criterion_of(summary).during
        if EXPONENT in asked and not criterion.program and criterion.during != fitted:
            raise KmcEprError(
                f"during: {EXPONENT} was fitted over other times; set report.during in the study, "
                "and run that again, which keeps its runs"
            )
        events = next((name for name in counts[:1] if name not in asked), None)
        return cls(asked, _times(summary, criterion), events, [n for n in aside if n not in asked])
