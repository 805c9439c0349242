"""What the report needs besides the summary. It travels to the report's job as JSON."""

from typing import Any, Self

import yaml
from pydantic import BaseModel

from kmc_epr.lattice.geometry import shape_label
from kmc_epr.programs.loading import AnyPlan
from kmc_epr.study.criterion import Invocation
from kmc_epr.study.names import axis_name
from kmc_epr.study.plan import Plan
from kmc_epr.study.schema import FiguresSection


def _add_defaults(settings: dict[str, Any], plan: Plan) -> None:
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
    if script := plan.loaded.study.report.script:
        cells = {ranks: shape_label(cells) for ranks, cells in script.ranks.items()}
        settings["report"]["script"]["ranks"] = cells


def _resolved(plan: AnyPlan) -> str:
    settings = plan.loaded.study.model_dump(mode="json", exclude_none=True)
    if isinstance(plan, Plan):
        _add_defaults(settings, plan)
    else:  # as a study file would have them
        model = {key: value for key, value in settings["model"].items() if value not in ([], {})}
        for name, values in model.get("variables", {}).items():
            model["variables"][name] = values if name in plan.loaded.listed else values[0]
        del settings["model"]
        settings = {"name": settings.pop("name"), "model": model} | settings
    return yaml.safe_dump(settings, sort_keys=False, allow_unicode=True, default_flow_style=None)


class ReportSettings(BaseModel, frozen=True):
    dpi: int = FiguresSection().dpi
    text: str | None = None  # the study file as written
    resolved: str = ""  # the study with its defaults filled in, as a study file
    model_source: str = ""
    folder: str | None = None  # of the results, if that is not results/<name>
    invocation: Invocation = Invocation()
    warnings: list[str] = []

    @classmethod
    def of(cls, plan: AnyPlan) -> Self:
        study = plan.loaded.study
        return cls(
            dpi=study.figures.dpi,
            text=plan.loaded.text,
            resolved=_resolved(plan),
            invocation=Invocation.of(plan.loaded),
            model_source=plan.model.source if isinstance(plan, Plan) else "",
            warnings=plan.warnings(),
        )
