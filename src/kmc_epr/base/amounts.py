"""Times and sizes as people read them."""

MINUTE, HOUR, DAY, YEAR = 60, 3600, 86400, 31_557_600


def _rounded(number: float) -> str:
    return f"{number:,.0f}" if 10 <= number < 1e9 else f"{number:.2g}"


def duration(seconds: float) -> str:
    for unit, length in (("years", YEAR), ("days", DAY), ("h", HOUR), ("min", MINUTE)):
        if seconds >= 2 * length:
            return f"{_rounded(seconds / length)} {unit}"
    return f"{_rounded(seconds)} s"


def size(mb: float) -> str:
    for unit, length in (("TB", 1e6), ("GB", 1e3)):
        if mb >= 10 * length:
            return f"{_rounded(mb / length)} {unit}"
    return f"{mb:,.0f} MB"
