"""Puts a ranking by the entropy rates into sentences and a table."""

from typing import Any, NamedTuple, Self

import pandas as pd

from kmc_epr.present.advice.ranking import Option, Ranking, SiteRate
from kmc_epr.present.advice.search import Cap
from kmc_epr.results.tables import describe

CELLS_CONFLICT = "But its cells conflict, so it cannot run in parallel."


class Verdict(NamedTuple):
    """The advice for one physical system."""

    sentences: list[str]
    table: pd.DataFrame
    footnotes: list[str]
    is_about_bias: bool

    @classmethod
    def of(cls, sentences: list[str], rows: list[dict[str, Any]], is_about_bias: bool) -> Self:
        """Turns each row's list of `notes` into footnotes, numbered as they first occur."""
        notes = dict.fromkeys(note for row in rows for note in row["notes"])
        marks = {note: f"[{number}]" for number, note in enumerate(notes, 1)}
        table = pd.DataFrame(rows)
        table["notes"] = [" ".join(marks[note] for note in row["notes"]) for row in rows]
        return cls(sentences, table, [f"{marks[note]} {note}" for note in notes], is_about_bias)

    @property
    def headline(self) -> str:
        return ("\n" if self.is_about_bias else " ").join(self.sentences)

    def __str__(self) -> str:
        table = self.table.to_string(index=False)
        return "\n".join([self.headline, "", table, "", *self.footnotes]).rstrip()


def setup_name(setup: dict[str, Any]) -> str:
    if "width" not in setup:  # it is not our simulator's
        return describe(setup) or "the program"
    owner = f" (hops owned by their {setup['hop_owner']})" if "hop_owner" in setup else ""
    return f"{setup['scheme']} on {setup['decomposition']} of width {setup['width']}{owner}"


def _amount(rate: SiteRate) -> str:
    text = f"{rate.value:.3g} per site and unit time"
    if rate.ci_low == rate.ci_high:
        return text
    return f"{text} (95%: {rate.ci_low:.3g} to {rate.ci_high:.3g})"


def _evidence(option: Option, tolerance: float) -> str:
    assert option.error
    name, within = option.quantity.upper(), f"within the tolerance of {tolerance:g}"
    if option.peak:
        return (
            f"Even at its peak, near Δt = {option.peak.dt:.2g}, its true {name} is only about "
            f"{_amount(option.peak)}, {within}; checked up to Δt = {option.dt:g}."
        )
    if option.capped_by == Cap.NOTHING:
        return "No site affects another, so the splitting is exact."
    if option.confirmed:
        return f"Its true {name} there is {_amount(option.error)}, {within}."
    return (
        f"The leading term of its {name} there is {_amount(option.error)}, {within}; no true rate "
        "could confirm that."
    )


def verdict_sentences(ranking: Ranking, tolerance: float) -> list[str]:
    """The choice, its evidence, and then whatever else the reader must know."""
    best = ranking.options[0]
    opening = f"With {describe(ranking.system)}: " if ranking.system else ""
    if best.dt is None:
        obstacles = dict.fromkeys(option.obstacle for option in ranking.options)
        return [f"{opening}No set-up can be recommended: {'. Also, '.join(obstacles)}."]
    step = f"Δt = {best.dt:g}"
    if best.capped_by == Cap.NOTHING:
        step = "any Δt that resolves the times you study"
    sentences = [f"{opening}Run {setup_name(best.setup)} at {step}.", _evidence(best, tolerance)]
    if best.capped_by == Cap.EVIDENCE:
        sentences.append("A larger Δt may do.")
    if best.flags:
        sentences.append(f"But its run is {' and '.join(best.flags)}: raise run.time.")
    if not best.parallel:
        sentences.append(CELLS_CONFLICT)
    if best.keeps_stationary_law:
        sentences.append("All stationary averages are exact at any Δt.")
    return sentences


def rates_verdict(ranking: Ranking, tolerance: float) -> Verdict:
    rows = []
    for rank, option in enumerate(ranking.options, 1):
        notes = [f"the RER decides: {option.reason}"] if option.reason else []
        numbers = (option.dt, option.synchronisations_per_time, option.sites_exchanged_per_time)
        dt, synchronisations, exchanged = ("–" if n is None else f"{n:.4g}" for n in numbers)
        rows.append(
            {
                "rank": rank,
                "set-up": setup_name(option.setup),
                "Δt": dt,
                "by": option.quantity.upper(),
                "at most": f"{option.error.ci_high:.3g}" if option.error else "–",
                "from": option.basis or "–",
                "syncs/time": synchronisations,
                "sites exchanged/time": exchanged,
                "notes": notes + option.marks + option.spparks_notes(),
            }
        )
    return Verdict.of(verdict_sentences(ranking, tolerance), rows, is_about_bias=False)
