"""What a verdict adds when the runs are another program's."""

from kmc_epr.present.advice.bias import by_step
from kmc_epr.present.advice.bias_phrases import Phrases

BLURRED = "Most of that interval is from reading the reference between its rows"


def stand_in_name(say: Phrases) -> str | None:
    """Names the small step that is the reference, if one is."""
    program = say.criterion.program
    return say.vocabulary.step(program.stand_in) if program and program.stand_in else None


def program_lines(say: Phrases) -> list[str]:
    if not (program := say.criterion.program):
        return []
    if not (name := stand_in_name(say)):
        return program.caveats
    smallest = by_step(say.ranking.present)[0]
    check = f"has converged: {say.step(smallest[0])} agrees with it"
    if not any(step.is_safe for step in smallest):
        check = "is not shown to have converged"
    why = [f"That is because {program.why}."] if program.why else []
    return [f"The reference is not unsplit but {name}, which {check}.", *why, *program.caveats]
