"""Puts a ranking into sentences, a table and JSON."""

import json
from dataclasses import asdict

import pandas as pd

from kmc_epr.present.advice.ranking import Option, Ranking
from kmc_epr.results.tables import describe


def setup_name(option: Option) -> str:
    setup = option.setup
    owner = f", hops owned by their {setup['hop_owner']}" if "hop_owner" in setup else ""
    return f"{setup['scheme']} on {setup['decomposition']} of width {setup['width']}{owner}"


def recommendation(ranking: Ranking, tolerance: float) -> str:
    best = ranking.options[0]
    opening = f"With {describe(ranking.system)}: " if ranking.system else ""
    if best.dt is None:
        obstacles = dict.fromkeys(option.obstacle for option in ranking.options)
        return f"{opening}No set-up can be recommended: {'. Also, '.join(obstacles)}."
    doubts = [f"its run is {flag}" for flag in best.flags]
    if best.extrapolated:
        doubts.insert(0, "the expansion was not checked at this Δt")
    return (
        f"{opening}Run {setup_name(best)} at Δt = {best.dt:g}: it keeps the "
        f"{best.quantity.upper()} within {tolerance:g} per site and unit time at the lowest cost, "
        f"{best.synchronisations_per_time:.4g} synchronisations per unit time"
        + (f" (the RER decides: {best.reason})" if best.reason else "")
        + (f", but {', and '.join(doubts)}." if doubts else ".")
    )


def options_table(ranking: Ranking) -> tuple[pd.DataFrame, list[str]]:
    """The table, and the numbered notes that its last column refers to."""
    notes: dict[str, int] = {}
    rows = []
    for rank, option in enumerate(ranking.options, 1):
        own = [f"the RER decides: {option.reason}"] if option.reason else []
        own += option.marks
        if option.spparks:
            own.append(
                f"in SPPARKS, with subdomains {option.spparks_subdomain} wide: {option.spparks}"
            )
        numbers = (option.dt, option.synchronisations_per_time, option.sites_exchanged_per_time)
        dt, synchronisations, exchanged = ("–" if n is None else f"{n:.4g}" for n in numbers)
        rows.append(
            {
                "rank": rank,
                "set-up": setup_name(option),
                "Δt": dt,
                "by": option.quantity.upper(),
                "from": option.basis or "–",
                "syncs/time": synchronisations,
                "sites exchanged/time": exchanged,
                "notes": " ".join(f"[{notes.setdefault(note, len(notes) + 1)}]" for note in own),
            }
        )
    return pd.DataFrame(rows), [f"[{number}] {note}" for note, number in notes.items()]


def as_text(rankings: list[Ranking], tolerance: float) -> str:
    parts = []
    for ranking in rankings:
        table, notes = options_table(ranking)
        lines = [recommendation(ranking, tolerance), "", table.to_string(index=False), "", *notes]
        parts.append("\n".join(lines).rstrip())
    return "\n\n".join(parts)


def as_json(rankings: list[Ranking], tolerance: float, quantity: str) -> str:
    systems = [{"recommendation": recommendation(r, tolerance), **asdict(r)} for r in rankings]
    content = {"tolerance": tolerance, "quantity": quantity, "systems": systems}
    return json.dumps(content, indent=2, allow_nan=False)
