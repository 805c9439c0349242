"""What the studies that `init --from` writes have in common: their choices, and their layout."""

from collections.abc import Mapping
from decimal import ROUND_FLOOR, Context
from math import floor, log2
from textwrap import wrap
from typing import Any

from kmc_epr.base.amounts import MINUTE
from kmc_epr.study.criterion import in_brackets

STEP_FACTORS = (0.25, 1, 4, 10)
SEEDS = [1, 2]
FIRST_ROUND_SECONDS, FIRST_ROUND_SHARE = 20.0, 0.1  # at most, on one core; and of the budget
FEWEST_CHAINS, MOST_CHAINS = 4, 2048  # for each seed
SCATTER = 0.2  # a bias of this share of the scatter shows only in the mean of some 100 runs
TITLE = "# The error that parallel sectors cause in a SPPARKS script; `report.remark` says which."
COMMENTS = {
    "dt": "around the script's own step",
    "chains": "for each seed, in the first round",
    "max_chains": "rounds double them, where needed, until the verdict is decided",
    "core_minutes": "or until they have taken this much processor time",
    "trial_minutes": "of which `init` has spent this",
    "during": "the times that are judged",
    "scatter": "that limit is never below this share of the scatter between single runs",
    "within": "the verdict's limit on the bias",
    "current_step": "the script's own",
}


def tidy(number: float, digits: int = 12) -> float:
    """Drops the last digits of rounding, and makes the number whole if it can be."""
    number = float(f"{number:.{digits}g}")
    return int(number) if number.is_integer() and abs(number) < 1e15 else number


def round_down(number: float, digits: int = 3) -> float:
    return float(Context(digits, rounding=ROUND_FLOOR).create_decimal(f"{number:.12g}"))


def printable(name: str) -> str:
    return "".join(letter if letter.isprintable() else "?" for letter in name)


def run_keys(seconds: float, core_minutes: float, trial_seconds: float) -> dict[str, Any]:
    """A short first round and the budget, if `chains: 1` takes so many seconds."""
    first_round = min(FIRST_ROUND_SECONDS, FIRST_ROUND_SHARE * core_minutes * MINUTE)
    chains = min(max(2 ** floor(log2(first_round / seconds)), FEWEST_CHAINS), MOST_CHAINS // 8)
    trials = {"trial_minutes": tidy(trial_seconds / MINUTE, 2)} if trial_seconds else {}
    return {
        "chains": chains,
        "max_chains": MOST_CHAINS,
        "core_minutes": tidy(core_minutes),
        **trials,
    }


def _as_lines(key: str, value: Any, comments: Mapping[str, str], indent: str = "") -> str:
    comment = f" # {comments[key]}" if key in comments else ""
    if isinstance(value, dict) and key not in ("ranks", "variables", "step_seconds"):
        below = (_as_lines(*item, comments, f"{indent}  ") for item in value.items())
        return "\n".join([f"{indent}{key}:{comment}", *below])
    if key == "remark":
        lines = wrap(value, 94, break_long_words=False, break_on_hyphens=False)
        return "\n    ".join([f"{indent}{key}: >-", *lines])
    return f"{indent}{key}: {in_brackets(value)}{comment}"


def study_text(settings: Mapping[str, Any], comments: Mapping[str, str]) -> str:
    """`comments` are by key, besides the usual ones."""
    lines = (_as_lines(*item, COMMENTS | dict(comments)) for item in settings.items())
    return "\n".join([TITLE, *lines, ""])
