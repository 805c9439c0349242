"""Whether a script may be run in a smaller box or for a shorter time, and the lines that do so."""

from itertools import pairwise

from kmc_epr.formats.script.applications import KINDS
from kmc_epr.formats.script.box import Box, Layout
from kmc_epr.formats.script.stepping import Stepping
from kmc_epr.formats.script.walk import Command, Line, Script

# The stock applications that treat all places alike, and parts of the names of those that do not.
UNIFORM = {*(style.split()[0] for style in KINDS), "erbium", "membrane", "sos"}
UNIFORM |= {"ising/single", "potts/pin", "potts/quaternion", "diffusion/multiphase"}
ADDITIVE = ("am/", "additive")  # they also set their own run time
UNEVEN = (*ADDITIVE, "weld", "grad", "sinter", "relax")


def _singles_out_places(command: Command, box: Box) -> bool:
    match command.name, command.arguments:
        case "app_style", ("sos", _, _, *_):  # a pattern follows the bond's energy
            return True
        case "app_style", (style, *_):
            return any(part in style for part in UNEVEN)
        case (("region" | "boundary"), _) if command.line.branch:  # we cannot change it
            return True
        case "region", _:
            return command is not box.region
        case "set", (_, how, *words):
            by_place = any(a == "if" and b in ("id", "x", "y", "z") for a, b in pairwise(words))
            return by_place or how in ("file", "bfile", "stitch")
        case "diag_style", ("array", *words):  # an extreme grows with the box
            return bool({"min", "max"} & set(words))
        case "deposition", words:  # its rate is that of the whole box
            return words != ("off",)
    return command.name in ("read_sites", "inclusion")


def why_no_stand_in(script: Script) -> str:
    """Tells why a smaller box cannot stand in for the script's, if it cannot."""
    if not (box := Box.of(script)):
        return "its box is not one block of a known lattice"
    for command in script.commands:
        if _singles_out_places(command, box):
            return str(command.refusal("this depends on the place, or on the box's size"))
    return ""


def unknown_application(script: Script) -> str:
    """Names one of which we can only assume that it treats all places alike."""
    styles = (command.word(0) for command in script.named("app_style"))
    return next((style for style in styles if style not in UNIFORM), "")


def in_box(script: Script, box: Box, layout: Layout) -> dict[Line, str]:
    words = list(box.region.arguments)
    for axis, side in enumerate(layout.shape):
        if (side, layout.periodic[axis]) != (box.shape[axis], box.periodic[axis]):
            words[3 + 2 * axis] = f"{box.region.number(2 + 2 * axis) + side:.15g}"
    edits = {box.region.line: " ".join(["region", *words])}
    for command in script.named("boundary"):
        sides = ["p" if is_periodic else "n" for is_periodic in layout.periodic]
        edits[command.line] = " ".join(["boundary", *sides, *command.arguments[len(sides) :]])
    return edits


def sets_own_time(script: Script) -> bool:
    return any(part in c.word(0) for c in script.named("app_style") for part in ADDITIVE)


def can_be_shortened(script: Script, stepping: Stepping) -> bool:
    """Whether its runs follow one another in its own file, on a clock that begins at 0."""
    first, *later = stepping.runs
    lines = [run.command.line for run in stepping.runs]
    return (
        all(line.file == script.path.name and not line.branch for line in lines)
        and all(run.duration >= 0 for run in stepping.runs)
        and not (first.reset or any(run.reset is not None for run in later))
        and not (script.guesses or script.named("jump") or script.named("clear"))
        and not sets_own_time(script)
    )


def ending_at(script: Script, stepping: Stepping, time: float) -> dict[Line, str]:
    """Cuts the run that passes this time, and leaves out all that follows."""
    for run in stepping.runs:
        if time <= run.duration * (1 + 1e-9):
            last = run.command.line
            options = [word for word in run.command.arguments[1:] if word != "upto"]
            rest = {line: "" for line in script.files[last.file] if line.number > last.number}
            return rest | {last: " ".join(["run", f"{time:.15g}", *options])}
        time -= run.duration
    return {}
