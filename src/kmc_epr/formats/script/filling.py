"""The sites' values at the start of a script's run."""

from pathlib import Path
from typing import NamedTuple

from kmc_epr.formats.script.commands import Command

SITE_VALUE = ("site", "i1")


class Filling(NamedTuple):
    """Each site is drawn by itself from the shares, unless it is unique or read from a file."""

    command: Command  # the last that changed it
    shares: list[tuple[range, float]]  # the chance of each range, whose values are all alike
    is_unique: bool = False
    file: Path | None = None

    @classmethod
    def created_by(cls, command: Command, first_option: int) -> "Filling":
        """Reads the options of `create_sites`."""
        value = 0
        if options := command.arguments[first_option:]:
            if options[0] != "value" or command.word(first_option + 1) not in SITE_VALUE:
                raise command.refusal("only `value site N` can follow")
            command.ends_at(first_option + 3)
            value = command.whole(first_option + 2)
        return cls(command, [(range(value, value + 1), 1.0)])

    def after(self, command: Command, box_name: str) -> "Filling":
        """Applies a `set` command."""
        numbers = {"value": 1, "range": 2, "unique": 0}.get(command.word(1))
        if command.word(0) not in SITE_VALUE or numbers is None:
            raise command.refusal("only `set site` with value, range or unique is supported")
        fraction = 1.0
        for index in range(2 + numbers, len(command.arguments), 2):
            option, setting = command.word(index), command.word(index + 1)
            if option == "fraction":
                fraction = command.number(index + 1)
            elif option == "loop":
                command.supports(setting, ("all", "local"), "loop")
            elif (option, setting) != ("region", box_name):
                raise command.refusal(
                    f"a start that depends on `{option}` is not supported; write it with `dump "
                    "sites`, and read it with `read_sites`"
                )
        if not 0 < fraction <= 1:
            raise command.refusal("the fraction must be above 0, and at most 1")
        if fraction < 1 and (self.file or self.is_unique or not numbers):
            raise command.refusal("a fraction cannot be mixed with unique values or a file")
        if not numbers:
            return Filling(command, [], is_unique=True)
        if not (values := range(command.whole(2), command.whole(1 + numbers) + 1)):
            raise command.refusal("its range is empty")
        kept = [(old, chance * (1 - fraction)) for old, chance in self.shares if fraction < 1]
        return Filling(command, [*kept, (values, fraction)])

    def check(self, states: int, last_id: int) -> None:
        if self.is_unique and last_id > states:
            raise self.command.refusal(
                f"each site gets its id, and those run to {last_id:,}, but values must be from 1 "
                f"to {states:,}"
            )
        if any(values[0] < 1 or values[-1] > states for values, _ in self.shares):
            problem = f"after this, not every site has a value from 1 to {states:,}"
            raise self.command.refusal(problem)

    def chances(self) -> dict[int, float]:
        """Lists the chance of each value, in ascending order. They must be few."""
        return {
            x: sum(chance / len(values) for values, chance in self.shares if x in values)
            for x in sorted({x for values, _ in self.shares for x in values})
        }
