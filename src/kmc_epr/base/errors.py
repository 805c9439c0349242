"""Failures that the user can mend, and helpers to word them."""

import errno
import re
from collections.abc import Iterable
from difflib import get_close_matches


class KmcEprError(ValueError):
    """Bad input or a damaged result. The message names the cause."""


def meant_choice(word: str, choices: Iterable[str]) -> str | None:
    """The one choice that differs from the word by its case, or else by a slip of the keys."""
    word, choices = word.strip().lower(), list(choices)
    lowered = [choice.lower() for choice in choices]
    # More letters make another word, as in unlike; so does any change to a code such as sq/4n.
    words = [c for c in lowered if abs(len(c) - len(word)) <= 1 and not re.search(r"\d", c)]
    close = [c for c in lowered if c == word] or get_close_matches(word, words, cutoff=0.8)
    return choices[lowered.index(close[0])] if len(close) == 1 else None


def suggestion(word: object, choices: Iterable[str]) -> str:
    """The choice that a misspelt word was meant to be, or else all of them."""
    choices = list(choices)
    if meant := meant_choice(str(word), choices):
        return f"did you mean '{meant}'?"
    return f"use one of: {', '.join(choices)}"


def describe_os_error(error: OSError) -> str:
    where = f": {error.filename}" if error.filename else ""
    if error.errno in (errno.ENOSPC, errno.EDQUOT):
        return f"the disk is full{where}. Free some space and run again; finished jobs are kept."
    return f"{error.strerror or error}{where}"
