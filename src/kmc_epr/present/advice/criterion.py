"""Answers a request for advice, from the command line or from Python."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import xarray as xr

from kmc_epr.base.errors import KmcEprError, suggestion
from kmc_epr.base.machine import core_count
from kmc_epr.estimates.limit import DEFAULT_LIMIT, Limit
from kmc_epr.present.advice.bias import rank_by_bias
from kmc_epr.present.advice.bias_wording import bias_as_json, bias_as_text
from kmc_epr.present.advice.ranking import rank_options
from kmc_epr.present.advice.wording import as_json, as_text
from kmc_epr.study.cost import ADVICE_WORKERS

QUANTITIES = ("epr", "rer")


@dataclass(frozen=True, repr=False)
class Advice:
    """It prints as `kmc-epr advise` does. `systems` is the list of that name in its JSON."""

    _text: str
    _json: str

    @property
    def systems(self) -> list[dict[str, Any]]:
        return json.loads(self._json)["systems"]

    def to_json(self) -> str:
        return self._json

    def __repr__(self) -> str:
        return self._text


@dataclass(frozen=True)
class Criterion:
    """A tolerance on the entropy rates, or else a limit on the bias of an observable."""

    tolerance: float | None
    quantity: str
    observable: str | None
    within: str | float | None

    def __post_init__(self) -> None:
        if (self.tolerance is None) == (self.observable is None and self.within is None):
            raise KmcEprError(
                "give either a tolerance, for the entropy rates, or an observable and the limit "
                "that its bias must be within"
            )
        if self.quantity not in QUANTITIES:
            raise KmcEprError(
                f"there is no quantity '{self.quantity}'; {suggestion(self.quantity, QUANTITIES)}"
            )

    def advice(self, summary: xr.Dataset, folder: Path | None) -> Advice:
        """`folder` holds the traces, from which a Δt is confirmed."""
        if self.tolerance is None:
            limit = Limit.parse(DEFAULT_LIMIT if self.within is None else str(self.within))
            by_bias = rank_by_bias(summary, self.observable or summary.attrs["history"], limit)
            return Advice(bias_as_text(by_bias, limit), bias_as_json(by_bias, limit))
        cores = min(core_count(), ADVICE_WORKERS)
        rankings = rank_options(summary, self.tolerance, self.quantity, folder, cores)
        text = as_text(rankings, self.tolerance)
        return Advice(text, as_json(rankings, self.tolerance, self.quantity))
