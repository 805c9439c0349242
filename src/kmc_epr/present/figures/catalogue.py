"""Which figures a study gets. Imports no plotting library, since planning reads it."""

from typing import Any, NamedTuple

from kmc_epr.base.bundled_files import WORKFLOW
from kmc_epr.methods.protocol import Role
from kmc_epr.methods.registry import METHODS, solvers, with_role

FORMATS = ("pdf", "png")
PAPERS_THREE = ("epr_points", "epr_comparison", "rer_comparison")


class Figure(NamedTuple):
    name: str
    kind: str  # which drawing
    subject: str  # the method, axis or decomposition that it shows

    @property
    def caption_file(self) -> str:
        is_published = self.kind in PAPERS_THREE and self.subject in with_role(Role.AS_PUBLISHED)
        return f"{'published' if is_published else self.kind}.rst"

    @property
    def caption(self) -> str:
        return " ".join((WORKFLOW / "report" / self.caption_file).read_text("utf-8").split())


def _rate_figures(method: str, suffix: str = "") -> list[Figure]:
    """Those of the paper's three whose quantity the method gives."""
    given = {quantity.name for quantity in METHODS[method].quantities(())}
    return [Figure(k + suffix, k, method) for k in PAPERS_THREE if k.split("_")[0] in given]


def list_figures(axes: dict[str, list[Any]], methods: list[str]) -> list[Figure]:
    leading, true, published = (
        [name for name in with_role(role) if name in methods]
        for role in (Role.LEADING_TERM, Role.TRUE_RATE, Role.AS_PUBLISHED)
    )
    figures = _rate_figures((leading + true)[0]) if leading or true else []
    if leading and true:
        figures.append(Figure("finite_dt", "finite_dt", ""))
    if leading:
        figures += [
            Figure(f"coefficients_{axis}", "coefficients", axis)
            for axis, values in axes.items()
            if len(values) > 1 and axis not in ("decomposition", "scheme", "dt")
        ]
    if not methods or len(solvers(methods)) < len(methods):
        figures += [Figure(kind, kind, "") for kind in ("coverage", "profile")]
    figures += [Figure(f"decomposition_{d}", "decomposition", d) for d in axes["decomposition"]]
    for method in published:
        figures += _rate_figures(method, f"_{method}")
    return figures
