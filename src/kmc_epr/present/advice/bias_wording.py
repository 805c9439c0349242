"""Puts a ranking by bias into sentences and a table."""

from math import ceil, floor, inf, isfinite, log10

from kmc_epr.estimates.estimate import NOT_EQUILIBRATED, Status
from kmc_epr.estimates.limit import Limit
from kmc_epr.present.advice.bias import BiasRanking, Judgement, StepBias
from kmc_epr.present.advice.wording import CELLS_CONFLICT, Verdict, setup_name
from kmc_epr.results.tables import describe

MOST_OTHERS = 3
NOT_YET_STATIONARY = (
    "But these runs are not equilibrated, and the way to equilibrium does depend on Δt; "
    "`regime: transient` measures that."
)
EXACT_AVERAGES = "Once it is stationary, all its averages are exact at any Δt."


def _rounded_up(number: float) -> str:
    """The number, rounded up to two digits."""
    unit = 10 ** max(floor(log10(number)) - 1, 0)
    return f"{ceil(number / unit) * unit:,}"


def _size(amount: float, serial: float, limit: Limit) -> str:
    is_share = limit.is_relative and serial
    text = f"{100 * amount / abs(serial):+.2f}%" if is_share else f"{amount:+.3g}"
    return text.replace("-", "−")


def _interval(step: StepBias, limit: Limit) -> str:
    if not isfinite(step.ci_high):
        return "none"
    return f"{_size(step.ci_low, step.serial, limit)} to {_size(step.ci_high, step.serial, limit)}"


def _measured(step: StepBias, limit: Limit) -> str:
    interval = f"95%: {_interval(step, limit)}" if isfinite(step.ci_high) else "no interval"
    return f"{_size(step.bias, step.serial, limit)} ({interval})"


def _step_name(ranking: BiasRanking, step: StepBias) -> str:
    text = describe({ranking.step_key: step.step})
    has_mean = ranking.step_key != "dt" and isfinite(step.dt)
    return f"{text} (a mean Δt of {step.dt:.3g})" if has_mean else text


def _subject(ranking: BiasRanking, step: StepBias) -> str:
    if step.time is None:
        return f"the stationary mean of {ranking.observable}"
    return f"{ranking.observable} at time {step.time:g}"


def _needed(step: StepBias) -> str:
    """What would decide an undecided step."""
    if step.flag == NOT_EQUILIBRATED:
        return "the runs are not equilibrated; raise run.time, or use `regime: transient`"
    if step.flag == Status.UNOBSERVED:
        return "it never varied, so no number of samples can be given"
    if step.more_samples is None:
        if isfinite(step.ci_high):
            return "its serial value is 0, so give the limit as an amount"
        return "one chain or sample gives no interval; begin with `chains: 16` under `run`"
    about = "at least" if step.may_need_more or step.flag else "about"
    if step.time is None:
        return f"it needs {about} {_rounded_up(step.more_samples)} times the samples (run.time)"
    chains = _rounded_up(step.more_samples * step.chains)
    return f"it needs {about} {chains} chains (run.chains × seeds), in place of {step.chains:,}"


def _earlier(step: StepBias, limit: Limit) -> list[str]:
    """What the rest of a transient adds to the judgement of its end."""
    if step.earlier and step.judgement != Judgement.BEYOND:
        size = _size(step.earlier.bias, step.earlier.serial, limit)
        return [f"Earlier in the run it is beyond {limit}: {size} at time {step.earlier.time:g}."]
    if step.within_until and step.judgement != Judgement.WITHIN:
        return [f"Up to time {step.within_until:g} it is shown to be within {limit}."]
    return []


def _caveats(step: StepBias, limit: Limit) -> list[str]:
    """Tells of earlier times, and of the other observables that are furthest off."""
    worst = sorted(step.others_beyond.items(), key=lambda other: -abs(other[1]))[:MOST_OTHERS]
    others = " and ".join(f"{name} by {_size(share, 1, limit)}" for name, share in worst)
    caveats = [f"That step changes {others}, though: beyond {limit}."] if worst else []
    return _earlier(step, limit) + caveats


def _current(ranking: BiasRanking, step: StepBias, limit: Limit) -> list[str]:
    settings = f"Your settings, {setup_name(ranking.first.setup)} at {_step_name(ranking, step)},"
    subject, measured = _subject(ranking, step), _measured(step, limit)
    if step.is_proved:
        return [f"{settings} do not change {subject}: a symmetry proves it."]
    change, judged = f"change {subject} by {measured}", f"That is {step.judgement} {limit}."
    if step.flag:
        change += ", but that cannot be trusted"
    elif step.ci_low <= 0 <= step.ci_high:
        change = f"make no change in {subject} that stands out from the noise: {measured}"
    if step.judgement == Judgement.UNDECIDED:
        judged = f"Too few samples to tell whether that is within {limit}: {_needed(step)}."
    return [f"{settings} {change}.", judged, *_caveats(step, limit)]


def _no_step(ranking: BiasRanking, limit: Limit, current: StepBias | None) -> list[str]:
    """Says that no step will do, and how the most promising smallest step fares."""
    subject = _subject(ranking, ranking.options[0].steps[0])
    opening = f"No step is shown to keep the bias in {subject} within {limit}."
    if current and current.judgement == Judgement.UNDECIDED:  # what it needs has been said
        return [opening]
    if undecided := [o for o in ranking.options if o.steps[0].judgement == Judgement.UNDECIDED]:
        best = min(undecided, key=lambda option: option.steps[0].more_samples or inf)
    else:
        best = min(ranking.options, key=lambda option: abs(option.steps[0].bias))
    step = best.steps[0]
    fact = f"{setup_name(best.setup)} at {_step_name(ranking, step)} it is {_measured(step, limit)}"
    if undecided:
        return [opening, f"For {fact}. That is too few samples to tell: {_needed(step)}."]
    return [opening, f"Even for {fact}; study smaller steps."]


def _beyond_chosen(ranking: BiasRanking, chosen: StepBias, limit: Limit) -> str:
    if not (larger := [step for step in ranking.options[0].steps if step.step > chosen.step]):
        return "No larger step was studied."
    if larger[0].judgement == Judgement.BEYOND:
        return f"At {_step_name(ranking, larger[0])} it is {_measured(larger[0], limit)}."
    return f"{_step_name(ranking, larger[0])} has too few samples to tell: {_needed(larger[0])}."


def _choice(ranking: BiasRanking, limit: Limit, current: StepBias | None) -> list[str]:
    best = ranking.options[0]
    if not (step := best.chosen):
        return _no_step(ranking, limit, current)
    setup, subject = setup_name(best.setup), _subject(ranking, step)
    if step.is_proved:
        sentences = [
            f"Run {setup} at any step that resolves the times you study.",
            f"By symmetry, {subject} has no bias at any Δt.",
            *([NOT_YET_STATIONARY] if step.flag else []),
        ]
    else:
        sentences = [
            f"The largest step shown to keep {subject} within {limit} is "
            f"{_step_name(ranking, step)}, with {setup}."
        ]
        if step is not current:
            sentences += [f"Its bias there is {_measured(step, limit)}.", *_caveats(step, limit)]
        if step.earlier and (safer := [other for other in best.steps if other.within_throughout]):
            sentences.append(
                f"To keep every sampled time within {limit}, use {_step_name(ranking, safer[-1])}."
            )
        sentences.append(_beyond_chosen(ranking, step, limit))
    if best.conflict:
        sentences.append(CELLS_CONFLICT)
    return sentences


def bias_sentences(
    ranking: BiasRanking, limit: Limit, current_step: float | None = None
) -> list[str]:
    """The error of the user's own settings if they are known, and then the choice."""
    current = next((step for step in ranking.first.steps if step.step == current_step), None)
    sentences = _current(ranking, current, limit) if current else []
    sentences += _choice(ranking, limit, current)
    if ranking.system:
        sentences[0] = f"With {describe(ranking.system)}: {sentences[0]}"
    is_transient = ranking.first.steps[0].time is not None
    if is_transient and all(option.keeps_stationary_law for option in ranking.options):
        sentences.append(EXACT_AVERAGES)
    return sentences + [note[0].upper() + note[1:] for note in ranking.options[0].spparks_notes()]


def bias_verdict(ranking: BiasRanking, limit: Limit, current_step: float | None = None) -> Verdict:
    """The verdict on the bias, whose table has a row for each set-up and step."""
    rows = []
    for option in ranking.options:
        for step in option.steps:
            notes = [f"cannot run in parallel: {option.conflict}"] if option.conflict else []
            notes += [_needed(step)] if step.judgement == Judgement.UNDECIDED else []
            notes += _earlier(step, limit)
            notes += option.spparks_notes() if step is option.chosen else []
            row = {
                "set-up": setup_name(option.setup),
                **({} if ranking.step_key == "dt" else {ranking.step_key: f"{step.step:g}"}),
                **({"Δt": f"{step.dt:.4g}"} if isfinite(step.dt) else {}),
                **({} if step.time is None else {"at time": f"{step.time:g}"}),
                "serial": f"{step.serial:.5g}",
                "split − serial": _size(step.bias, step.serial, limit),
                "95%": _interval(step, limit),
                "verdict": "no bias" if step.is_proved else step.judgement.value,
                "notes": notes,
            }
            rows.append(row)
    return Verdict.of(bias_sentences(ranking, limit, current_step), rows, is_about_bias=True)
