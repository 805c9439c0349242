"""What a run ends with on the terminal. It is saved, so that a finished study can say it again."""

import json
from pathlib import Path
from typing import NamedTuple, Self

OUTCOME_FILE = ".outcome.json"
VERDICTS_SHOWN, WARNINGS_SHOWN = 3, 6


def _first(lines: list[str], most: int, what: str) -> list[str]:
    rest = f"The report has {len(lines) - most} more {what}."
    return lines if len(lines) <= most + 1 else [*lines[:most], rest]


class Outcome(NamedTuple):
    verdicts: list[str]
    warnings: list[str]

    def save(self, folder: Path, stamp: str) -> None:
        (folder / OUTCOME_FILE).write_text(json.dumps({stamp: self}))

    @classmethod
    def load(cls, folder: Path, stamp: str) -> Self | None:
        """The saved outcome, if it is that of the study with this stamp."""
        try:
            return cls(*json.loads((folder / OUTCOME_FILE).read_bytes())[stamp])
        except (OSError, ValueError, KeyError):
            return None

    def text(self) -> str:
        warnings = [f"warning: {warning}" for warning in self.warnings]
        parts = [
            *_first(self.verdicts, VERDICTS_SHOWN, "verdicts"),
            "\n".join(_first(warnings, WARNINGS_SHOWN, "warnings")),
        ]
        return "\n\n".join(filter(None, parts))
