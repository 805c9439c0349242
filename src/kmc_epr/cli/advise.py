"""`kmc-epr advise`: the largest safe Δt of each set-up in a finished study."""

from pathlib import Path

from kmc_epr.base.errors import KmcEprError
from kmc_epr.present.advice.ranking import rank_options
from kmc_epr.present.advice.wording import as_json, as_text
from kmc_epr.results.store import load_dataset


def advise(results: Path, tolerance: float, quantity: str, json: bool) -> None:
    folder = results.parent if results.name in ("summary.zarr", "summary.csv") else results
    found = [*folder.glob("summary.zarr")] or sorted(folder.glob("*/summary.zarr"))
    if len(found) != 1:
        choices = ", ".join(str(path.parent) for path in found)
        mend = f"name one of {choices}" if found else "run the study, and give results/<name>"
        raise KmcEprError(f"{results} has no summary.zarr; {mend}")
    rankings = rank_options(load_dataset(found[0]), tolerance, quantity)
    print(as_json(rankings, tolerance, quantity) if json else as_text(rankings, tolerance))
