"""`kmc-epr advise`: the largest safe Δt of each set-up in a finished study."""

import os
import sys
from pathlib import Path

from kmc_epr.base.errors import KmcEprError
from kmc_epr.estimates.limit import DEFAULT_LIMIT, Limit
from kmc_epr.present.advice.bias import rank_by_bias
from kmc_epr.present.advice.bias_wording import bias_as_json, bias_as_text
from kmc_epr.present.advice.ranking import rank_options
from kmc_epr.present.advice.wording import as_json, as_text
from kmc_epr.results.store import load_dataset
from kmc_epr.study.cost import ADVICE_WORKERS


def advise(
    results: Path,
    tolerance: float | None,
    quantity: str,
    observable: str | None,
    within: str | None,
    json: bool,
) -> None:
    if (tolerance is None) == (observable is None and within is None):
        raise KmcEprError(
            "give either --tolerance, for the entropy rates, or --observable and --within, for "
            "the bias"
        )
    limit = Limit.parse(within or DEFAULT_LIMIT)
    folder = results.parent if results.name in ("summary.zarr", "summary.csv") else results
    found = [*folder.glob("summary.zarr")] or sorted(folder.glob("*/summary.zarr"))
    if len(found) != 1:
        choices = ", ".join(str(path.parent) for path in found)
        mend = f"name one of {choices}" if found else "run the study, and give results/<name>"
        raise KmcEprError(f"{results} has no summary.zarr; {mend}")
    summary, cores = load_dataset(found[0]), min(os.cpu_count() or 1, ADVICE_WORKERS)
    if tolerance is None:
        by_bias = rank_by_bias(summary, observable or summary.attrs["history"], limit)
        print((bias_as_json if json else bias_as_text)(by_bias, limit))
        return
    if sys.stderr.isatty():
        print("Confirming each set-up's Δt with true rates, a few seconds each…", file=sys.stderr)
    rankings = rank_options(summary, tolerance, quantity, found[0].parent, cores)
    print(as_json(rankings, tolerance, quantity) if json else as_text(rankings, tolerance))
