"""Failures that the user can mend, and helpers to word them."""

import difflib
import errno
import re
from collections.abc import Iterable

from kmc_epr.base.false_friends import false_friends


class KmcEprError(ValueError):
    """Bad input or a damaged result. The message names the cause."""


def _is_slip(word: str, choice: str) -> bool:
    """A prefix makes another word, as in unlike; so does any change to a code such as sq/4n."""
    return (
        abs(len(word) - len(choice)) <= 1
        and not (word.endswith(choice) or choice.endswith(word))
        and not re.search(r"\d", choice)
        and difflib.SequenceMatcher(None, word, choice).ratio() >= 0.8
    )


def meant_choice(word: str, choices: Iterable[str]) -> str | None:
    """The one choice that differs from the word by its case, or else by a slip of the keys."""
    word, choices = word.strip().lower(), list(choices)
    close = [choice for choice in choices if choice.lower() == word] or [
        choice for choice in choices if _is_slip(word, choice.lower())
    ]
    return close[0] if len(close) == 1 else None


def suggestion(word: object, choices: Iterable[str]) -> str:
    """The choice that a misspelt word was meant to be, or else all of them."""
    choices = list(choices)
    for key, _, difference in false_friends(str(word)):
        if key in choices:
            return f"the nearest is '{key}', which {difference}"
    if meant := meant_choice(str(word), choices):
        return f"did you mean '{meant}'?"
    return f"use one of: {', '.join(choices)}"


def describe_os_error(error: OSError) -> str:
    where = f": {error.filename}" if error.filename else ""
    if error.errno in (errno.ENOSPC, errno.EDQUOT):
        return f"the disk is full{where}. Free some space and run again; finished jobs are kept."
    return f"{error.strerror or error}{where}"
