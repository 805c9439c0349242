"""Faults in a script's seed and output. SPPARKS stops at them, but a study needs neither."""

import logging
import re

from kmc_epr.formats.script.commands import DUMPS, Command

log = logging.getLogger(__name__)

AFTER_THE_APP = (*DUMPS, "diag_style", "stats")
OF_ONE_WORD = ("seed", "echo", "log", "print", "label", "dump_one", "undump")
OUTPUT = {*AFTER_THE_APP, *OF_ONE_WORD}
DRAWING = ("set", "solve_style", "run")  # they need random numbers


def warn_of_stop(fault: Exception) -> None:
    log.warning("%s. SPPARKS will stop there; the study is of the script once mended.", fault)


class OutputCheck:
    """Sees each command in turn."""

    def __init__(self) -> None:
        self._has_app = self._has_seed = False
        self._dumps: set[str] = set()

    def _problem(self, command: Command) -> str | None:
        name, words = command.name, command.arguments
        if name in AFTER_THE_APP and not self._has_app:
            return "it must come after app_style"
        if name in OF_ONE_WORD and len(words) != 1:
            return "it takes one argument"
        if not words:
            return "it has too few arguments"
        if name == "seed" and not re.match(r"\+?0*[1-9]", words[0]):
            return "the seed must be 1 or more"
        if name == "dump" and words[0] in self._dumps:
            return "a dump has this name already"
        if name in DUMPS and name != "dump" and words[0] not in self._dumps:
            return "no dump has this name"
        return None

    def see(self, command: Command) -> None:
        name = command.name
        if name in OUTPUT and command.fault:
            warn_of_stop(command.fault)
        elif name in OUTPUT and (problem := self._problem(command)):
            warn_of_stop(command.refusal(problem))
        draws = name in DRAWING and command.arguments != ("none",)
        if draws and not self._has_seed:
            warn_of_stop(command.refusal("it needs a `seed` before it"))
        self._has_seed |= draws or name == "seed"  # one warning is enough
        self._has_app |= name == "app_style"
        if name == "dump":
            self._dumps.update(command.arguments[:1])
        if name == "undump":
            self._dumps.difference_update(command.arguments[:1])
