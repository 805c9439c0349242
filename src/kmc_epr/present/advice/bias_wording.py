"""The verdict on the bias, as a short note: the answer first, and one command last."""

from math import ceil, isfinite, log2

from kmc_epr.base import limits
from kmc_epr.estimates.estimate import NOT_EQUILIBRATED, Status
from kmc_epr.present.advice.bias import BiasOption, StepBias, by_step
from kmc_epr.present.advice.bias_details import methods_paragraph, table_rows
from kmc_epr.present.advice.bias_phrases import Phrases, worst
from kmc_epr.present.advice.checks import Judgement
from kmc_epr.present.advice.program_wording import BLURRED, program_lines
from kmc_epr.present.advice.wording import (
    CELLS_CONFLICT,
    NOT_COVERED,
    Ending,
    Verdict,
    limit_name,
    listed,
    time_name,
    two_digits,
)
from kmc_epr.study.criterion import Criterion

MOST_OTHERS = 2
FEWEST_CHAINS = 16  # to go on with
MANY_STOPPED = 0.1  # a share of the chains that is worth a line
NOT_YET_STATIONARY = "But these runs are not equilibrated; `regime: transient` measures the way."


def _present(say: Phrases) -> StepBias | None:
    steps = (worst(steps) for steps in by_step(say.ranking.present))
    return next((step for step in steps if step.step == say.criterion.current_step), None)


def judged(subject: str, step: StepBias, say: Phrases) -> str:
    if step.is_proved:
        return f"{subject} has no bias."
    if step.judgement == Judgement.UNDECIDED and not step.is_near:
        return f"{subject} is undecided: {say.finding(step)}."
    if step.changes_phase:
        return f"{subject} is beyond any limit: {say.finding(step, names_limit=False)}."
    judgement = f"{'too near' if step.is_near else step.judgement} {say.applied_limit(step)}"
    return f"{subject} is {judgement}: {say.finding(step, names_limit=False)}."


def _stopped(step: StepBias) -> list[str]:
    if not max(step.stopped, step.serial_stopped) >= MANY_STOPPED:
        return []
    shares = f"{step.stopped:.0%} of its runs stop moving (absorbed, poisoned or frozen)"
    if step.changes_phase:
        return [f"It changes the phase: {shares}, against {step.serial_stopped:.0%} unsplit."]
    return [f"By the end {shares}, as do {step.serial_stopped:.0%} of unsplit ones."]


def _box(say: Phrases) -> list[str]:
    if not (grains := say.ranking.grains_left):
        return []
    left = f"ends with only about {grains:.0f} grain(s) or domain(s)"
    return [f"Warning: the study's smaller box {left}, so the box limits this answer."]


def _others(subject: str, step: StepBias, say: Phrases) -> list[str]:
    others = sorted(step.others_beyond.items(), key=lambda other: -abs(other[1]))[:MOST_OTHERS]
    if not (changes := [say.change(name, share, 1) for name, share in others]):
        return []
    return [f"But {subject} changes {listed(changes)}; `--observable all` judges those too."]


def _caveats(team: list[BiasOption], step: StepBias, say: Phrases) -> list[str]:
    if step.changes_phase:  # beside that, the rest is detail
        return _stopped(step) + _box(say) + program_lines(say)
    lines = [CELLS_CONFLICT] if any(option.conflict for option in team) else []
    lines += program_lines(say)
    lines += _others("it", step, say)
    if excess := step.earlier:
        change = say.change(excess.observable, excess.bias, excess.serial)
        when = f"at time {time_name(excess.time)}"
        lines.append(f"But {when}, which is not judged, it changes {change}.")
    if end := say.early_end(step):
        why = f"no row after time {end:g} falls within the reference's run"
        lines.append(f"But the end is not judged: {why}.")
    if step.is_cut:
        lines.append("That step is cut to the run's length, so this holds for no longer run.")
    if step.never_varied:
        words = listed([say.vocabulary.word(name) for name in step.never_varied])
        lines.append(f"Not judged, as it never varied: {words}.")
    return _box(say) + lines + _stopped(step)


def _cost(step: StepBias, present: StepBias | None, say: Phrases) -> list[str]:
    if not isfinite(step.synchronisations):
        return []
    text = f"It takes {two_digits(step.synchronisations)} synchronisations per unit time"
    if present and present.step != step.step:
        text += f", against {two_digits(present.synchronisations)} now"
    if stats := say.criterion.script and say.criterion.script.stats:
        is_thinned = step.longest_dt > stats * (1 + 1e-9)
        text += f", and {'thins' if is_thinned else 'does not thin'} your `stats` output"
    return [f"{text}."]


def _spparks(team: list[BiasOption], say: Phrases) -> Ending:
    """Narrow sectors may need a solver for a short step, which then serves the wide ones too."""
    if not all(option.spparks and not option.conflict for option in team):
        return Ending()
    option = max(team, key=lambda option: len(option.spparks or ""))
    lines, script = (option.spparks or "").splitlines(), say.criterion.script
    if say.criterion.program:
        return Ending(command=lines)
    if not script:
        return Ending(f"In SPPARKS, {option.spparks_setting}:", lines)
    if not script.sweeps:
        return Ending(command=lines[-1:])
    return Ending(command=[option.spparks_nstop] if option.spparks_nstop else lines)


def _no_bias(team: list[BiasOption], step: StepBias, say: Phrases) -> list[str]:
    where, subjects = say.where(team), say.subjects(step)
    if step.time is None and team[0].keeps_stationary_law:
        lines = [f"Any Δt will do for {subjects}, {where}.", "It keeps the stationary law."]
        lines += [NOT_COVERED, *([NOT_YET_STATIONARY] if step.flag else [])]
        lines += _others(say.step(step), step, say)
    elif step.ci_low == step.ci_high == 0 and not team[0].keeps_stationary_law:
        words = listed([say.vocabulary.word(name) for name in say.ranking.observables])
        lines = [f"The moves conserve {words}, so that cannot show the splitting's error."]
        lines.append("This vouches for no step; `--observable all` judges the other observables.")
    else:
        lines = [f"The splitting has no bias in {subjects}, {where}: a symmetry proves it."]
    return lines + ([CELLS_CONFLICT] if team[0].conflict else [])


def _advice(team: list[BiasOption], say: Phrases) -> tuple[list[str], Ending]:
    chosen, present = worst([option.chosen for option in team if option.chosen]), _present(say)
    if all(step.is_proved for option in team for step in option.steps):
        return _no_bias(team, chosen, say), Ending()
    ending, is_same = _spparks(team, say), team is say.ranking.present
    command = ending.command[-1] if ending.command else None
    step, where = say.step(chosen, command), say.where(team)
    answer = f"Use {step} {where}."
    larger = [worst(steps) for steps in by_step(team) if steps[0].step > chosen.step]
    against = judged("The next step up", larger[0], say) if larger else ""
    if present and is_same and present.step == chosen.step:
        answer = f"Keep your present step, {step}, {where}."
    elif present and is_same and present.step < chosen.step:
        answer = f"Your present step is safe, and {where} you can go up to {step}."
    elif present:
        against = judged("Your present step", present, say)
        if present.judgement == Judgement.BEYOND:
            answer = f"Use {step} {where}: your present step is too long."
    if chosen.others_beyond or chosen.earlier:  # it is not safe for all that the study saw
        answer = f"For {say.subjects(chosen)}{say.when(chosen)} alone, use {step} {where}."
    lines = [
        answer,
        f"It keeps {say.subjects(chosen)} within {limit_name(say.criterion)}{say.when(chosen)}.",
        f"{'Its bias' if say.is_one_check else 'Nearest the limit'}: {say.finding(chosen)}.",
        *_caveats(team, chosen, say),
        *_cost(chosen, present, say),
        against or "No larger step was studied.",
    ]
    if say.criterion.script and not all(option.spparks for option in team):
        lines.insert(1, "But SPPARKS has no command for that; under `sweep` it may be too short.")
    return lines, ending


def _more_chains(criterion: Criterion, step: StepBias) -> list[str]:
    """The command whose rounds can reach the chains that this step needs, with some to spare."""
    sampling = criterion.sampling
    needed = 2 * (step.more_samples or 1) * step.chains / sampling.seeds
    needed = max(needed, 2 * (sampling.max_chains or 0), FEWEST_CHAINS, sampling.chains)
    most = min(sampling.chains * 2 ** ceil(log2(needed / sampling.chains)), limits.CHAINS_IN_ROUNDS)
    return [criterion.invocation.going_on(run={"max_chains": most})]


def need_of(step: StepBias) -> str:
    if not step.more_samples:
        return "One run gives no interval" if step.chains < 2 else "These runs tell nothing of it"
    about = "at least" if step.may_need_more or step.flag else "about"
    chains = float(f"{ceil(step.more_samples * step.chains):.2g}")
    return f"Deciding that takes {about} {chains:,.0f} runs, and it has {step.chains:,}"


def _way_on(step: StepBias, criterion: Criterion) -> Ending:
    time = criterion.sampling.time
    longer = [criterion.invocation.going_on(run={"time": 10 * time})] if time else []
    is_constant, has_stopped = step.flag == Status.UNOBSERVED, step.stopped > 0
    if step.is_blurred and criterion.program:
        can_be_set = criterion.program.sector_word
        how = "Lower run.sample_every" if can_be_set else "Let it print more often"
        return Ending(f"{BLURRED}. {how}.")
    if is_constant and criterion.program:
        if has_stopped:
            return Ending("Nothing happens in these runs, so they tell nothing; make them longer.")
        return Ending("It is the same for all seeds, so name the others, with `--observable`.")
    if has_stopped and (is_constant or step.flag == NOT_EQUILIBRATED):
        how = "`--during`" if step.time else "`regime: transient`"
        return Ending(f"Its runs come to rest, so ask about the way there, with {how}.")
    if step.flag == NOT_EQUILIBRATED:
        return Ending("The runs are not equilibrated. Use `regime: transient`, or go on:", longer)
    if is_constant:
        return Ending("It never varied, which tells nothing of its bias. For longer runs:", longer)
    if not step.limit:
        return Ending("Its unsplit value is 0, so give the limit as an amount, with `--within`.")
    return Ending(f"{need_of(step)}. To go on, keeping these:", _more_chains(criterion, step))


def _no_advice(say: Phrases) -> tuple[list[str], Ending]:
    """Speaks of the most promising smallest step."""

    def remoteness(team: list[BiasOption]) -> tuple[bool, float]:
        step = worst(by_step(team)[0])
        return step.judgement == Judgement.BEYOND, step.more_samples or abs(step.bias)

    team = min(say.ranking.teams, key=remoteness)
    step = worst(by_step(team)[0])
    goal = f"{say.subjects(step)} within {limit_name(say.criterion)}{say.when(step)}"
    known = [judged(f"The smallest step, {say.step(step)},", step, say)]
    known += _caveats(team, step, say)
    if (present := _present(say)) and present.step != step.step:
        known.append(judged("Your present step", present, say))
    has_rounds = bool(say.criterion.sampling.max_chains)
    # Rounds give no more chains to a step that is too near the limit.
    if step.judgement != Judgement.BEYOND and not (step.is_near and has_rounds):
        answer = f"Undecided: no step is yet shown to be safe {say.where(team)}."
        return [answer, f"The aim is to keep {goal}.", *known], _way_on(step, say.criterion)
    lines = [f"No safe step was found {say.where(team)}.", f"None is shown to keep {goal}.", *known]
    if say.criterion.program and not say.criterion.program.has_smaller_steps:
        return lines, Ending("The script's sweep allows no smaller step.")
    if has_rounds or not step.chains:
        return lines, Ending(f"Study smaller values of sweep.{say.ranking.step_key}.")
    return lines, Ending("To look for a smaller one:", _more_chains(say.criterion, step))


def bias_verdict(say: Phrases) -> Verdict:
    team = say.ranking.teams[0]
    lines, ending = _advice(team, say) if team[0].chosen else _no_advice(say)
    rows, methods = table_rows(say), methods_paragraph(say)
    return Verdict.of(say.ranking.system, lines, ending, rows, methods, is_about_bias=True)
