"""What the report needs besides the summary."""

from typing import Self

import yaml
from pydantic import BaseModel

from kmc_epr.study.criterion import Invocation
from kmc_epr.study.plan import Plan
from kmc_epr.study.schema import FiguresSection


class ReportSettings(BaseModel, frozen=True):
    dpi: int = FiguresSection().dpi
    text: str | None = None  # the study file as written
    resolved: str = ""  # the study with its defaults filled in, as a study file
    model_source: str = ""
    folder: str | None = None  # of the results, if that is not results/<name>
    invocation: Invocation = Invocation()
    warnings: list[str] = []
    stamp: str = ""  # of all that the verdict's text depends on

    @classmethod
    def of(cls, plan: Plan) -> Self:
        style: dict = {"sort_keys": False, "allow_unicode": True, "default_flow_style": None}
        return cls(
            dpi=plan.loaded.study.figures.dpi,
            text=plan.loaded.text,
            resolved=yaml.safe_dump(plan.settings(), **style),
            invocation=(invocation := Invocation.of(plan.loaded)),
            stamp=f"{plan.stamp} {invocation.model_dump_json()}",
            model_source=plan.model_source,
            warnings=plan.warnings(),
        )
