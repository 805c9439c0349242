"""`kmc-epr advise`: the largest safe Δt of each set-up in a finished study."""

import sys
from pathlib import Path
from typing import Any

from kmc_epr.base.errors import KmcEprError
from kmc_epr.report.answers import advice_on
from kmc_epr.summary.datasets import SUMMARY, load_dataset


def advise(results: Path, json: bool, **flags: Any) -> None:
    folder = results.parent if results.name in (SUMMARY, "summary.csv") else results
    found = [*folder.glob(SUMMARY)] or sorted(folder.glob(f"*/{SUMMARY}"))
    if len(found) != 1:
        choices = ", ".join(str(path.parent) for path in found)
        mend = f"name one of {choices}" if found else "run the study, and give results/<name>"
        raise KmcEprError(f"{results} has no summary.zarr; {mend}")
    if (flags["tolerance"] or flags["per_event"]) and sys.stderr.isatty():
        print("Confirming each set-up's Δt with true rates, a few seconds each…", file=sys.stderr)
    advice = advice_on(load_dataset(found[0]), found[0].parent, **flags)
    print(advice.to_json() if json else advice)
