"""Which figures a study gets. Imports no plotting library, since planning reads it."""

from typing import Any, NamedTuple

from kmc_epr.base.bundled_files import WORKFLOW

FORMATS = ("pdf", "png")
PAPERS_THREE = ("epr_points", "epr_comparison", "rer_comparison")


class Figure(NamedTuple):
    name: str
    kind: str  # which drawing
    subject: str  # the method, axis or decomposition that it shows

    @property
    def caption_file(self) -> str:
        return f"{'printed' if self.subject == 'printed' else self.kind}.rst"

    @property
    def caption(self) -> str:
        return " ".join((WORKFLOW / "report" / self.caption_file).read_text("utf-8").split())


def list_figures(axes: dict[str, list[Any]], methods: list[str]) -> list[Figure]:
    figures = []
    for method in [m for m in ("expansion", "exact", "direct") if m in methods][:1]:
        figures += [
            Figure(kind, kind, method) for kind in PAPERS_THREE[: 2 if method == "direct" else 3]
        ]
    if "expansion" in methods:
        figures += [Figure("finite_dt", "finite_dt", "")] * bool({"exact", "direct"} & set(methods))
        figures += [
            Figure(f"coefficients_{axis}", "coefficients", axis)
            for axis, values in axes.items()
            if len(values) > 1 and axis not in ("decomposition", "scheme", "dt")
        ]
    if methods != ["exact"]:
        figures += [Figure(kind, kind, "") for kind in ("coverage", "profile")]
    figures += [Figure(f"decomposition_{d}", "decomposition", d) for d in axes["decomposition"]]
    if "printed" in methods:
        figures += [Figure(f"{kind}_printed", kind, "printed") for kind in PAPERS_THREE]
    return figures
