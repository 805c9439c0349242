"""`kmc-epr advise`: the largest safe Δt of each set-up in a finished study."""

import sys
from pathlib import Path

from kmc_epr.base.errors import KmcEprError
from kmc_epr.present.advice.criterion import Criterion
from kmc_epr.results.datasets import SUMMARY, load_dataset


def advise(
    results: Path,
    tolerance: float | None,
    quantity: str,
    observable: str | None,
    within: str | None,
    json: bool,
) -> None:
    criterion = Criterion(tolerance, quantity, observable, within)
    folder = results.parent if results.name in (SUMMARY, "summary.csv") else results
    found = [*folder.glob(SUMMARY)] or sorted(folder.glob(f"*/{SUMMARY}"))
    if len(found) != 1:
        choices = ", ".join(str(path.parent) for path in found)
        mend = f"name one of {choices}" if found else "run the study, and give results/<name>"
        raise KmcEprError(f"{results} has no summary.zarr; {mend}")
    if tolerance is not None and sys.stderr.isatty():
        print("Confirming each set-up's Δt with true rates, a few seconds each…", file=sys.stderr)
    advice = criterion.advice(load_dataset(found[0]), found[0].parent)
    print(advice.to_json() if json else advice)
