"""Times and sizes as people read them."""

from humanfriendly import format_size, format_timespan

MINUTE, HOUR, DAY = 60, 3600, 86400


def duration(seconds: float) -> str:
    is_short = seconds < 2 * MINUTE
    rounded = float(f"{seconds:.2g}") if is_short else MINUTE * round(seconds / MINUTE)
    return format_timespan(rounded, max_units=2)


def size(mb: float) -> str:
    return format_size(round(mb * 1e6))
