"""Answers a request for advice, from the command line or from Python."""

import json
from dataclasses import asdict, dataclass
from math import isfinite
from pathlib import Path
from typing import Any

import xarray as xr

from kmc_epr.base.errors import KmcEprError, suggestion
from kmc_epr.base.machine import core_count
from kmc_epr.estimates.limit import DEFAULT_LIMIT, Limit
from kmc_epr.present.advice.bias import BiasRanking, rank_by_bias
from kmc_epr.present.advice.bias_wording import bias_verdict
from kmc_epr.present.advice.ranking import rank_options
from kmc_epr.present.advice.wording import rates_verdict
from kmc_epr.study.cost import ADVICE_WORKERS

QUANTITIES = ("epr", "rer")


@dataclass(frozen=True, repr=False)
class Advice:
    """The advice, which prints as `kmc-epr advise` does. `systems` is the list in its JSON."""

    _text: str
    _json: str

    @property
    def systems(self) -> list[dict[str, Any]]:
        return json.loads(self._json)["systems"]

    def to_json(self) -> str:
        return self._json

    def __repr__(self) -> str:
        return self._text


def _finite(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    return {k: None if isinstance(v, float) and not isfinite(v) else v for k, v in pairs}


def _bias_fields(ranking: BiasRanking) -> dict[str, Any]:
    options = []
    for option in ranking.options:
        chosen, fields = option.chosen, asdict(option, dict_factory=_finite)
        step = _finite([("dt", chosen and chosen.dt), (ranking.step_key, chosen and chosen.step)])
        options.append({"setup": option.setup, **step, "parallel": not option.conflict} | fields)
    return {"system": ranking.system, "options": options}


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
        """The advice on a summary. A Δt is confirmed from the traces in `folder`."""
        asked: dict[str, Any]
        if self.tolerance is None:
            limit = Limit.parse(DEFAULT_LIMIT if self.within is None else str(self.within))
            by_bias = rank_by_bias(summary, self.observable or summary.attrs["history"], limit)
            verdicts = [bias_verdict(ranking, limit) for ranking in by_bias]
            systems = list(map(_bias_fields, by_bias))
            asked = {"observable": by_bias[0].observable, "within": limit.size}
            asked["relative"] = limit.is_relative
        else:
            cores = min(core_count(), ADVICE_WORKERS)
            rankings = rank_options(summary, self.tolerance, self.quantity, folder, cores)
            verdicts = [rates_verdict(ranking, self.tolerance) for ranking in rankings]
            systems = list(map(asdict, rankings))
            asked = {"tolerance": self.tolerance, "quantity": self.quantity}
        asked["systems"] = [
            {"recommendation": verdict.headline} | fields
            for verdict, fields in zip(verdicts, systems, strict=True)
        ]
        return Advice("\n\n".join(map(str, verdicts)), json.dumps(asked, indent=2, allow_nan=False))
