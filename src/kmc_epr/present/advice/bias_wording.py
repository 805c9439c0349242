"""Puts a ranking by bias into sentences, a table and JSON."""

import json
from dataclasses import asdict
from math import ceil, floor, isfinite, log10
from typing import Any

import pandas as pd

from kmc_epr.estimates.estimate import NOT_EQUILIBRATED, Status
from kmc_epr.estimates.limit import Limit
from kmc_epr.present.advice.bias import BiasOption, BiasRanking, Judgement, StepBias
from kmc_epr.present.advice.wording import setup_name
from kmc_epr.results.tables import describe

MOST_OTHERS = 3
NOT_YET_STATIONARY = (
    "But these runs are not equilibrated, and the way to equilibrium does depend on Δt; "
    "`regime: transient` measures that."
)
EXACT_AVERAGES = "Once it is stationary, all its averages are exact at any Δt."


def _rounded_up(number: float) -> str:
    """To two digits."""
    unit = 10 ** max(floor(log10(number)) - 1, 0)
    return f"{ceil(number / unit) * unit:,}"


def _size(amount: float, serial: float, limit: Limit) -> str:
    text = (
        f"{100 * amount / abs(serial):+.2f}%" if limit.is_relative and serial else f"{amount:+.3g}"
    )
    return text.replace("-", "−")


def _interval(own: StepBias, limit: Limit) -> str:
    if not isfinite(own.ci_high):
        return "none"
    return f"{_size(own.ci_low, own.serial, limit)} to {_size(own.ci_high, own.serial, limit)}"


def _measured(own: StepBias, limit: Limit) -> str:
    interval = f"95%: {_interval(own, limit)}" if isfinite(own.ci_high) else "no interval"
    return f"{_size(own.bias, own.serial, limit)} ({interval})"


def _step(ranking: BiasRanking, own: StepBias) -> str:
    text = describe({ranking.step_key: own.step})
    return text if ranking.step_key == "dt" else f"{text} (a mean Δt of {own.dt:.3g})"


def _subject(ranking: BiasRanking, own: StepBias) -> str:
    if own.time is None:
        return f"the stationary mean of {ranking.observable}"
    return f"{ranking.observable} at time {own.time:g}"


def _needed(own: StepBias) -> str:
    """What would decide an undecided step."""
    if own.flag == NOT_EQUILIBRATED:
        return "the runs are not equilibrated; raise run.time, or use `regime: transient`"
    if own.flag == Status.UNOBSERVED:
        return "it never varied, so no number of samples can be given"
    if own.more_samples is None:
        if isfinite(own.ci_high):
            return "its serial value is 0, so give the limit as an amount"
        return "one chain or sample gives no interval; begin with `chains: 16` under `run`"
    about = "at least" if own.may_need_more or own.flag else "about"
    if own.time is None:
        return f"it needs {about} {_rounded_up(own.more_samples)} times the samples (run.time)"
    chains = _rounded_up(own.more_samples * own.chains)
    return f"it needs {about} {chains} chains (run.chains × seeds), in place of {own.chains:,}"


def _earlier(own: StepBias, limit: Limit) -> list[str]:
    """What the rest of a transient adds to the judgement of its end."""
    if own.earlier and own.judgement != Judgement.BEYOND:
        size = _size(own.earlier.bias, own.earlier.serial, limit)
        return [f"Earlier in the run it is beyond {limit}: {size} at time {own.earlier.time:g}."]
    if own.within_until and own.judgement != Judgement.WITHIN:
        return [f"Up to time {own.within_until:g} it is shown to be within {limit}."]
    return []


def _caveats(own: StepBias, limit: Limit) -> list[str]:
    """With the other observables that are furthest off, so that one does not vouch for all."""
    worst = sorted(own.others_beyond.items(), key=lambda other: -abs(other[1]))[:MOST_OTHERS]
    others = " and ".join(f"{name} by {_size(share, 1, limit)}" for name, share in worst)
    return _earlier(own, limit) + (
        [f"That step changes {others}, though: beyond {limit}."] if worst else []
    )


def _current(ranking: BiasRanking, own: StepBias, limit: Limit) -> list[str]:
    assert ranking.first
    settings = f"Your settings, {setup_name(ranking.first.setup)} at {_step(ranking, own)},"
    subject, measured = _subject(ranking, own), _measured(own, limit)
    if own.judgement == Judgement.PROVED:
        return [f"{settings} do not change {subject}: a symmetry proves it."]
    change, judged = (
        f"{settings} change {subject} by {measured}.",
        f"That is {own.judgement} {limit}.",
    )
    if own.ci_low <= 0 <= own.ci_high:
        change = (
            f"{settings} make no change in {subject} that stands out from the noise: {measured}."
        )
    if own.flag:
        change = f"{settings} change {subject} by {measured}, but that cannot be trusted."
    if own.judgement == Judgement.UNDECIDED:
        judged = f"Too few samples to tell whether that is within {limit}: {_needed(own)}."
    return [change, judged, *_caveats(own, limit)]


def _no_step(ranking: BiasRanking, limit: Limit, current: StepBias | None) -> list[str]:
    smallest = [(option, option.steps[0]) for option in ranking.options]
    opening = (
        f"No step is shown to keep the bias in {_subject(ranking, smallest[0][1])} within {limit}."
    )
    if current and current.judgement == Judgement.UNDECIDED:  # what it needs has been said
        return [opening]
    if undecided := [pair for pair in smallest if pair[1].judgement == Judgement.UNDECIDED]:
        option, own = min(undecided, key=lambda pair: pair[1].more_samples or float("inf"))
        where = (
            f"For {setup_name(option.setup)} at {_step(ranking, own)} it is {_measured(own, limit)}"
        )
        return [opening, f"{where}. That is too few samples to tell: {_needed(own)}."]
    option, own = min(smallest, key=lambda pair: abs(pair[1].bias))
    return [
        opening,
        f"Even for {setup_name(option.setup)} at {_step(ranking, own)} it is "
        f"{_measured(own, limit)}; study smaller steps.",
    ]


def _beyond_chosen(ranking: BiasRanking, best: BiasOption, limit: Limit) -> str:
    assert best.chosen
    if not (larger := [own for own in best.steps if own.step > best.chosen.step]):
        return "No larger step was studied."
    if larger[0].judgement == Judgement.BEYOND:
        return f"At {_step(ranking, larger[0])} it is {_measured(larger[0], limit)}."
    return f"{_step(ranking, larger[0])} has too few samples to tell: {_needed(larger[0])}."


def _choice(ranking: BiasRanking, limit: Limit, current: StepBias | None) -> list[str]:
    best = ranking.options[0]
    if not (own := best.chosen):
        return _no_step(ranking, limit, current)
    setup, subject = setup_name(best.setup), _subject(ranking, own)
    if own.judgement == Judgement.PROVED:
        sentences = [
            f"Run {setup} at any step that resolves the times you study.",
            f"By symmetry, {subject} has no bias at any Δt.",
            *([NOT_YET_STATIONARY] if own.flag else []),
        ]
    else:
        sentences = [
            f"The largest step shown to keep {subject} within {limit} is {_step(ranking, own)}, "
            f"with {setup}."
        ]
        if own is not current:
            sentences += [f"Its bias there is {_measured(own, limit)}.", *_caveats(own, limit)]
        if own.earlier and (safer := [step for step in best.steps if step.within_throughout]):
            sentences.append(
                f"To keep every sampled time within {limit}, use {_step(ranking, safer[-1])}."
            )
        sentences.append(_beyond_chosen(ranking, best, limit))
    if best.conflict:
        sentences.append("But its cells conflict, so it cannot run in parallel.")
    return sentences


def bias_sentences(
    ranking: BiasRanking, limit: Limit, current_step: float | None = None
) -> list[str]:
    """The error of the user's own settings if they are known, and then the choice."""
    assert ranking.first
    current = next((own for own in ranking.first.steps if own.step == current_step), None)
    sentences = _current(ranking, current, limit) if current else []
    sentences += _choice(ranking, limit, current)
    if ranking.system:
        sentences[0] = f"With {describe(ranking.system)}: {sentences[0]}"
    is_transient = ranking.first.steps[0].time is not None
    if is_transient and all(own.keeps_stationary_law for own in ranking.options):
        sentences.append(EXACT_AVERAGES)
    return sentences + [note[0].upper() + note[1:] for note in ranking.options[0].spparks_notes()]


def bias_table(ranking: BiasRanking, limit: Limit) -> tuple[pd.DataFrame, list[str]]:
    """A row for each set-up and step, and the numbered notes that its last column refers to."""
    notes: dict[str, int] = {}
    rows = []
    for option in ranking.options:
        for own in option.steps:
            marks = [f"cannot run in parallel: {option.conflict}"] if option.conflict else []
            marks += [_needed(own)] if own.judgement == Judgement.UNDECIDED else []
            marks += _earlier(own, limit)
            marks += option.spparks_notes() if own is option.chosen else []
            nstop = {} if ranking.step_key == "dt" else {"nstop": f"{own.step:g}"}
            rows.append(
                {
                    "set-up": setup_name(option.setup),
                    **nstop,
                    "Δt": f"{own.dt:.4g}",
                    **({} if own.time is None else {"at time": f"{own.time:g}"}),
                    "serial": f"{own.serial:.5g}",
                    "split − serial": _size(own.bias, own.serial, limit),
                    "95%": _interval(own, limit),
                    "verdict": "no bias"
                    if own.judgement == Judgement.PROVED
                    else own.judgement.value,
                    "notes": " ".join(
                        f"[{notes.setdefault(text, len(notes) + 1)}]" for text in marks
                    ),
                }
            )
    return pd.DataFrame(rows), [f"[{number}] {note}" for note, number in notes.items()]


def bias_as_text(rankings: list[BiasRanking], limit: Limit) -> str:
    parts = []
    for ranking in rankings:
        table, notes = bias_table(ranking, limit)
        lines = [*bias_sentences(ranking, limit), "", table.to_string(index=False), "", *notes]
        parts.append("\n".join(lines).rstrip())
    return "\n\n".join(parts)


def _for_json(option: BiasOption, step_key: str) -> dict[str, Any]:
    def finite(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        return {k: None if isinstance(v, float) and not isfinite(v) else v for k, v in pairs}

    chosen = option.chosen
    step = {"dt": chosen and chosen.dt} | {step_key: chosen and chosen.step}
    return {"setup": option.setup, **step, "parallel": not option.conflict} | asdict(
        option, dict_factory=finite
    )


def bias_as_json(rankings: list[BiasRanking], limit: Limit) -> str:
    systems = [
        {
            "recommendation": "\n".join(bias_sentences(ranking, limit)),
            "system": ranking.system,
            "options": [_for_json(option, ranking.step_key) for option in ranking.options],
        }
        for ranking in rankings
    ]
    question = {
        "observable": rankings[0].observable,
        "within": limit.size,
        "relative": limit.is_relative,
    }
    return json.dumps(question | {"systems": systems}, indent=2, allow_nan=False)
