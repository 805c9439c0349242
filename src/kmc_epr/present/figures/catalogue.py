"""Which figures a study gets. Imports no plotting library, since planning reads it."""

from typing import NamedTuple

from kmc_epr.base.bundled_files import WORKFLOW
from kmc_epr.methods.protocol import Role
from kmc_epr.methods.registry import METHODS, solvers, with_role
from kmc_epr.models.loading import has_empty_state
from kmc_epr.study.plan import Plan

FORMATS = ("pdf", "png")
PAPERS_THREE = ("epr_points", "epr_comparison", "rer_comparison")


class Figure(NamedTuple):
    name: str
    kind: str  # which drawing
    subject: str = ""  # the axis or decomposition that it shows
    is_published: bool = False

    @property
    def caption_file(self) -> str:
        return f"{'published' if self.is_published else self.kind}.rst"

    @property
    def caption(self) -> str:
        return " ".join((WORKFLOW / "report" / self.caption_file).read_text("utf-8").split())


def _papers_three(methods: list[str]) -> list[str]:
    """Those whose quantity one of the methods gives."""
    given = {quantity.name for method in methods for quantity in METHODS[method].quantities(())}
    return [kind for kind in PAPERS_THREE if kind.split("_")[0] in given]


def list_figures(plan: Plan) -> list[Figure]:
    methods = plan.loaded.study.methods
    leading, true, published = (
        [name for name in with_role(role) if name in methods]
        for role in (Role.LEADING_TERM, Role.TRUE_RATE, Role.AS_PUBLISHED)
    )
    figures = [Figure(kind, kind) for kind in _papers_three(leading + true)]
    if leading and true:
        figures.append(Figure("finite_dt", "finite_dt"))
    for axis, values in plan.axes.items():
        if len(values) > 1 and axis not in ("decomposition", "scheme", "dt"):
            if leading or true:
                figures.append(Figure(f"rates_{axis}", "rates", axis))
            if leading:
                figures.append(Figure(f"coefficients_{axis}", "coefficients", axis))
    if not methods or len(solvers(methods)) < len(methods):
        history = "coverage" if has_empty_state(plan.model.states) else "history"
        figures += [Figure(history, "history"), Figure("profile", "profile")]
    figures += [
        Figure(f"decomposition_{d}", "decomposition", str(d)) for d in plan.axes["decomposition"]
    ]
    for method in published:
        figures += [Figure(f"{k}_{method}", k, is_published=True) for k in _papers_three([method])]
    return figures
