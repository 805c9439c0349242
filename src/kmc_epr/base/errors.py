"""Failures that the user can mend, and helpers to word them."""

import difflib
import errno
from collections.abc import Iterable


class KmcEprError(ValueError):
    """Bad input or a damaged result. The message names the cause."""


def suggestion(word: object, choices: Iterable[str]) -> str:
    """The choice that a misspelt word was meant to be, or else all of them."""
    by_lowercase = {choice.lower(): choice for choice in choices}
    close = difflib.get_close_matches(str(word).lower(), by_lowercase, n=1)
    if close:
        return f"did you mean '{by_lowercase[close[0]]}'?"
    return f"use one of: {', '.join(by_lowercase.values())}"


def describe_os_error(error: OSError) -> str:
    where = f": {error.filename}" if error.filename else ""
    if error.errno in (errno.ENOSPC, errno.EDQUOT):
        return f"the disk is full{where}. Free some space and run again; finished jobs are kept."
    return f"{error.strerror or error}{where}"
