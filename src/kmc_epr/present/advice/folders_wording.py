"""The verdict on folders of runs that the user already has: a line for each."""

from kmc_epr.formats.script.stepping import read_sector
from kmc_epr.present.advice.bias import StepBias
from kmc_epr.present.advice.bias_details import methods_paragraph, table_rows
from kmc_epr.present.advice.bias_phrases import Phrases
from kmc_epr.present.advice.bias_wording import judged, need_of
from kmc_epr.present.advice.checks import Judgement
from kmc_epr.present.advice.program_wording import BLURRED
from kmc_epr.present.advice.wording import Ending, Verdict, limit_name, listed


def _to_use(steps: list[StepBias], commands: dict[str, str]) -> StepBias | None:
    """Where the logs show the steps: the largest that is within, as are all smaller ones."""
    known = [read_sector(commands[s.step].split()[1:]) for s in steps if commands[s.step]]
    sizes = [size for _, size in filter(None, known)]
    if len(sizes) < len(steps) or len({key for key, _ in filter(None, known)}) > 1:
        return None
    failing = [size for size, step in zip(sizes, steps, strict=True) if not step.is_safe]
    safe = [pair for pair in zip(sizes, steps, strict=True) if all(pair[0] < f for f in failing)]
    return max(safe, key=lambda pair: pair[0])[1] if safe else None


def _answer(steps: list[StepBias], chosen: StepBias | None, say: Phrases) -> str:
    if chosen:
        return f"Use the step of {say.step(chosen)}."
    if safe := [say.step(step) for step in steps if step.is_safe]:
        return f"{listed(safe)} {'agrees' if len(safe) == 1 else 'agree'} with the reference."
    if all(step.judgement == Judgement.BEYOND for step in steps):
        return "No set-up agrees with the reference."
    return "Undecided: no set-up is yet shown to agree with the reference."


def folders_verdict(say: Phrases) -> Verdict:
    assert say.criterion.program
    commands = say.criterion.program.folders
    steps = [step for option in say.ranking.options for step in option.steps]
    steps.sort(key=lambda step: list(commands).index(step.step))
    shown = (chosen := _to_use(steps, commands)) or steps[0]
    goal = f"{say.subjects(shown)} within {limit_name(say.criterion)}{say.when(shown)}"
    lines = [_answer(steps, chosen, say), f"The aim is to keep {goal}."]
    lines += say.criterion.program.caveats
    lines += [judged(say.step(step), step, say) for step in steps]
    ending = Ending(command=[commands[chosen.step]] if chosen else [])
    undecided = [step for step in steps if step.judgement == Judgement.UNDECIDED]
    if undecided and not chosen:
        step = min(undecided, key=lambda step: step.more_samples or 0)
        need = f"{BLURRED}; let that print more often" if step.is_blurred else need_of(step)
        ending = Ending(f"For {say.step(step)}: {need[0].lower()}{need[1:]}.")
    rows, methods = table_rows(say), methods_paragraph(say)
    return Verdict.of(say.ranking.system, lines, ending, rows, methods, is_about_bias=True)
