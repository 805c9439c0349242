"""Answers a request for advice: from the report, the command line or Python."""

import json
from dataclasses import asdict, dataclass
from math import isfinite
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from kmc_epr.base.errors import KmcEprError
from kmc_epr.base.machine import core_count
from kmc_epr.estimates.estimate import DEFAULT_LIMIT
from kmc_epr.methods.observables import BIAS_PREFIX
from kmc_epr.report.verdicts import bias_verdict, rates_fields, rates_verdict
from kmc_epr.report.wording import Verdict, Vocabulary
from kmc_epr.study.criterion import Criterion
from kmc_epr.study.names import COMPARED
from kmc_epr.summary.datasets import criterion_of
from kmc_epr.summary.tables import is_of_a_program, is_split, measures_bias, measures_rates
from kmc_epr.verdict.judge import judge
from kmc_epr.verdict.ranking import rank_options
from kmc_epr.verdict.record import SystemVerdict

MOST_WORKERS = 2  # that confirm steps side by side, each with its own frames in memory
FIRST_FAIR_FORMAT = 4  # of the summary of a program's runs
OF_RATES, OF_BIAS = {"tolerance", "per_event"}, {"observable", "within", "scatter", "during"}


@dataclass(frozen=True, repr=False)
class Advice:
    """The advice, which prints as `kmc-epr advise` does. `systems` is the list in its JSON."""

    _text: str
    _json: str

    @property
    def systems(self) -> list[dict[str, Any]]:
        return json.loads(self._json)["systems"]

    def to_json(self) -> str:
        return self._json

    def __repr__(self) -> str:
        return self._text


class Answer(NamedTuple):
    """The verdicts by one criterion, one for each physical system; and the same as data."""

    verdicts: list[Verdict]
    asked: dict[str, Any]
    systems: list[dict[str, Any]]


def as_json(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """JSON has neither NumPy's types nor NaN."""
    plain = (
        (key, value.item() if isinstance(value, np.generic) else value) for key, value in pairs
    )
    return {k: None if isinstance(v, float) and not isfinite(v) else v for k, v in plain}


def _bias_fields(ranking: SystemVerdict) -> dict[str, Any]:
    options = []
    for option in ranking.options:
        chosen, fields = option.chosen, asdict(option, dict_factory=as_json)
        for step in filter(None, [*fields["steps"], fields["chosen"]]):
            del step["point"]
        step = as_json([("dt", chosen and chosen.dt), (ranking.step_key, chosen and chosen.step)])
        options.append({"setup": option.setup, **step, "parallel": not option.conflict} | fields)
    scope = {"covers": asdict(ranking.covers), "grains_left": ranking.grains_left}
    return {"system": ranking.system, **scope, "options": options}


def by_bias(summary: xr.Dataset, criterion: Criterion) -> Answer:
    stored_as = summary.attrs.get("format_version", FIRST_FAIR_FORMAT)  # a fresh one has none
    if is_of_a_program(summary) and stored_as < FIRST_FAIR_FORMAT:
        is_compared = summary.attrs["model"] == COMPARED
        raise KmcEprError(
            "these results cannot be judged: the release that made them could count one event too "
            "many in the unsplit runs, which looks like a bias or hides one; run "
            f"{'`kmc-epr compare`' if is_compared else 'the study'} again"
        )
    rankings, vocabulary = judge(summary, criterion), Vocabulary.of(summary, criterion)
    names, limit = rankings[0].observables, criterion.limit
    asked = {
        "observable": names[0] if len(names) == 1 else names,
        "within": limit.size,
        "relative": limit.is_relative,
        "scatter": criterion.scatter,
        "during": rankings[0].during,
    }
    verdicts = [bias_verdict(ranking, criterion, vocabulary) for ranking in rankings]
    return Answer(verdicts, asked, list(map(_bias_fields, rankings)))


def by_rates(
    summary: xr.Dataset, criterion: Criterion, folder: Path | None, cores: int, leads: bool = True
) -> Answer:
    rankings, limit = rank_options(summary, criterion, folder, cores), criterion.rate_limit
    asked = {"tolerance": min(r.tolerance for r in rankings), "quantity": criterion.quantity}
    asked["per_event"] = limit.size if limit.is_per_event else None
    verdicts = [rates_verdict(ranking, criterion, has_command=leads) for ranking in rankings]
    return Answer(verdicts, asked, list(map(rates_fields, rankings)))


def judges_bias(summary: xr.Dataset, criterion: Criterion) -> bool:
    """Whether the report's verdict leads with the bias. A solver's counts only if asked for."""
    is_solved = any(name.startswith(BIAS_PREFIX) for name in summary["quantity"].to_numpy())
    is_asked = is_solved and bool(criterion.keys_on_the_bias)
    return is_split(summary) and (measures_bias(summary) or is_asked)


def _with_flags(own: Criterion, flags: dict[str, Any]) -> Criterion:
    """Each flag replaces its key. But `observable` and `within` ask a question of their own."""
    if flags.keys() & OF_RATES:
        return own.changed(**dict.fromkeys(OF_RATES) | {"quantity": "epr"} | flags)
    afresh: dict[str, Any] = {}
    if flags.keys() & {"observable", "within"}:
        has_several = len(own.observable or ()) > 1
        afresh = {"observable": own.observable if has_several else None, "within": DEFAULT_LIMIT}
    if "within" in flags:
        afresh["scatter"] = 0.0
    return own.changed(**afresh | flags)


def advice_on(summary: xr.Dataset, folder: Path | None, **flags: Any) -> Advice:
    """A flag of None is not given. A Δt is confirmed from the traces in `folder`."""
    flags = {name: value for name, value in flags.items() if value is not None}
    if flags.keys() & OF_RATES and flags.keys() & OF_BIAS:
        raise KmcEprError(
            "give either a tolerance or limit per event, for the entropy rates, or an observable "
            "and the limit that its bias must be within"
        )
    criterion = _with_flags(criterion_of(summary, folder), flags)
    cores = min(core_count(), MOST_WORKERS)
    if flags.keys() & OF_BIAS or (not flags and judges_bias(summary, criterion)):
        answer = by_bias(summary, criterion)
    elif criterion.program:
        raise KmcEprError(
            "these runs are another program's, and the entropy rates need our own simulator; ask "
            "about the bias, with an observable and its limit"
        )
    else:
        answer = by_rates(summary, criterion, folder, cores)
    systems = [
        {"recommendation": verdict.headline, "methods": verdict.methods} | fields
        for verdict, fields in zip(answer.verdicts, answer.systems, strict=True)
    ]
    as_json = json.dumps(answer.asked | {"systems": systems}, indent=2, allow_nan=False)
    return Advice("\n\n".join(map(str, answer.verdicts)), as_json)


def reports_verdicts(summary: xr.Dataset, folder: Path, cores: int) -> list[Verdict]:
    criterion, verdicts = criterion_of(summary, folder), []
    if judges_bias(summary, criterion):
        verdicts += by_bias(summary, criterion).verdicts
    if measures_rates(summary):
        verdicts += by_rates(summary, criterion, folder, cores, leads=not verdicts).verdicts
    return verdicts
