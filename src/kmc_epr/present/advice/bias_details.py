"""What backs the verdict on the bias: the table of all steps, and a paragraph for a paper."""

from math import inf, isfinite
from typing import Any

from kmc_epr.estimates.estimate import Status
from kmc_epr.present.advice.bias import BiasOption, StepBias, by_step
from kmc_epr.present.advice.bias_phrases import Phrases, worst
from kmc_epr.present.advice.program_wording import stand_in_name
from kmc_epr.present.advice.wording import ranks_name, setup_name, time_name, two_digits
from kmc_epr.results.tables import describe


def _notes(option: BiasOption, step: StepBias, say: Phrases) -> list[str]:
    notes = [f"cannot run in parallel: {option.conflict}"] if option.conflict else []
    if step.changes_phase:
        notes.append("its runs stop moving where the unsplit ones do not, or the reverse")
    elif step.flag:
        notes.append(
            "it never varied" if step.flag == Status.UNOBSERVED else f"flagged {step.flag}"
        )
    if step.is_near:
        notes.append("too near the limit to be worth deciding")
    if step.is_cut:
        notes.append("one step, cut to the run's length")
    if step.is_safe and not (option.chosen and step.step <= option.chosen.step):
        notes.append("not advised: that needs all smaller steps within, on all numbers of ranks")
    if step is option.chosen and not (say.criterion.script or say.criterion.program):
        notes += option.spparks_notes()
    return notes


def _row(option: BiasOption, step: StepBias, say: Phrases) -> dict[str, Any]:
    row = {"set-up": ranks_name(option.ranks) if option.ranks else setup_name(option.setup)}
    key, factor = say.vocabulary.step_key, say.vocabulary.step_factor
    if not isinstance(step.step, str):
        row["Δt" if key == "dt" else key] = f"{step.step * factor:g}"
    if say.ranking.step_key != "dt" and isfinite(step.dt):
        row["mean Δt"] = two_digits(step.dt)
    if isfinite(step.synchronisations):
        row["syncs/time"] = two_digits(step.synchronisations)
    row["runs"] = f"{step.chains:,}" if step.chains else "solved"
    if not say.is_one_check:
        row["worst"] = say.vocabulary.title(step.observable)
    if step.time:
        row["at time"] = time_name(step.time)
    return row | {
        "bias (95%)": say.bias(step),
        "scatter": say.size(step.scatter, step.serial) if isfinite(step.scatter) else "–",
        "limit": say.applied_limit(step),
        "verdict": "no bias" if step.is_proved else step.judgement.value,
        "notes": _notes(option, step, say),
    }


def table_rows(say: Phrases) -> list[dict[str, Any]]:
    """A row for each set-up and step, with the fewest synchronisations first."""

    def cost(pair: tuple[BiasOption, StepBias]) -> tuple[float, float]:
        step = pair[1]
        size = 0 if isinstance(step.step, str) else step.step
        return step.synchronisations if isfinite(step.synchronisations) else inf, -size

    every = [(option, step) for option in say.ranking.options for step in option.steps]
    return [_row(option, step, say) for option, step in sorted(every, key=cost)]


def methods_paragraph(say: Phrases) -> str:
    team, criterion = say.ranking.teams[0], say.criterion
    step = worst([option.chosen for option in team if option.chosen] or by_step(team)[0])
    split = f"{say.where(team, whose='')} at {say.step(step)}"
    split = f"as {split}" if team[0].ranks else split
    split = f"as in {say.step(step)}" if isinstance(step.step, str) else split
    split += f" and {describe(say.ranking.system)}" if say.ranking.system else ""
    subjects = f"{say.subjects(step, is_brief=False)}{say.when(step)}"
    if step.is_proved:
        return f"By symmetry, the splitting {split} has no bias in {subjects}."
    if step.ci_low == step.ci_high and not step.flag:
        text, level = f"We solved the process split {split}, and the unsplit one, exactly.", ""
    else:
        text = f"We compared {step.chains:,} independent runs, split {split}, with "
        ones = f"ones at {name}" if (name := stand_in_name(say)) else "unsplit ones"
        text += f"{step.serial_chains:,} {'reference runs' if isinstance(step.step, str) else ones}"
        text += ", in a smaller box." if criterion.script and criterion.script.sites else "."
        level = f", by {100 * (1 - 2 * criterion.sampling.tail):.3g}% confidence intervals"
    limit = str(criterion.limit)
    if criterion.scatter:
        limit += f" (or {criterion.scatter:g} of the standard deviation between runs, if more)"
    outcome = "was within" if team[0].chosen else "was not shown to be within"
    return (
        f"{text} The bias in {subjects} {outcome} {limit}{level}. The bias nearest to that limit"
        f"{', with its 95% interval,' if level else ''} was {say.finding(step)}."
    )
