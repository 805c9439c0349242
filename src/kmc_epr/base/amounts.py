"""Times and sizes as people read them."""

from humanfriendly import format_size, format_timespan

MINUTE, HOUR, DAY = 60, 3600, 86400


def duration(seconds: float) -> str:
    return format_timespan(round(seconds, 2 if seconds < 10 else 0), max_units=2)


def size(mb: float) -> str:
    return format_size(round(mb * 1e6))
