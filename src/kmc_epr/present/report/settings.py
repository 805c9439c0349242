"""What the report needs besides the summary. It travels to the report's job as JSON."""

from typing import Self

import yaml
from pydantic import BaseModel

from kmc_epr.methods.registry import comparing, only_compare
from kmc_epr.splitting.schemes import SERIAL
from kmc_epr.study.names import axis_name
from kmc_epr.study.plan import Plan
from kmc_epr.study.schema import FiguresSection, ReportSection


def _resolved(plan: Plan) -> str:
    settings = plan.loaded.study.model_dump(mode="json", exclude_none=True)
    defaults = {name: value for name, value in plan.model.defaults.items() if value is not None}
    given = {
        name: value[0] if isinstance(value, list) and axis_name(name) not in plan.axes else value
        for name, value in settings["model"].items()
    }
    settings["model"] = {"kind": given["kind"]} | defaults | given
    if len(kinds := {planned.point.lattice.unit_cell.name for planned in plan.points}) == 1:
        settings["lattice"] = {"kind": kinds.pop()} | settings["lattice"]
    settings["sweep"] |= {name: plan.axes[name] for name in ("width", "cells") if name in plan.axes}
    settings["run"]["start"] = [start.label for start in plan.points[0].chains.starts]
    return yaml.safe_dump(settings, sort_keys=False, allow_unicode=True, default_flow_style=None)


class ReportSettings(BaseModel, frozen=True):
    observable: str | None  # if the verdict has a part on the bias
    within: str
    current_step: float | None
    judges_rates: bool = False  # the verdict has a part on the EPR or RER
    tolerance: float = ReportSection().tolerance
    quantity: str = ReportSection().quantity
    remark: str | None = None
    dpi: int = FiguresSection().dpi
    text: str | None = None  # the study file as written
    resolved: str = ""  # the study with its defaults filled in, as a study file
    model_source: str = ""
    warnings: list[str] = []

    @classmethod
    def of(cls, plan: Plan) -> Self:
        study = plan.loaded.study
        is_split, has_bias = plan.axes["scheme"] != [SERIAL.name], comparing(study.methods)
        measures_rates = (
            not only_compare(study.methods) if study.methods else not study.run.is_transient
        )
        return cls(
            judges_rates=is_split and measures_rates,
            observable=plan.judged_observable() if is_split and has_bias else None,
            within=study.report.within,
            current_step=study.report.current_step,
            remark=study.report.remark,
            tolerance=study.report.tolerance,
            quantity=study.report.quantity,
            dpi=study.figures.dpi,
            text=plan.loaded.text,
            resolved=_resolved(plan),
            model_source=plan.model.source,
            warnings=plan.warnings(),
        )
