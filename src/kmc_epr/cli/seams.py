"""`kmc-epr seams`: whether a finished run carries the marks of its sectors."""

from collections import deque
from dataclasses import asdict
from json import dumps
from pathlib import Path

from kmc_epr.base.errors import KmcEprError
from kmc_epr.formats.layers import frames_at
from kmc_epr.report.answers import as_json
from kmc_epr.report.settings import ReportSettings
from kmc_epr.report.wording import lines_of, macros_of
from kmc_epr.report.writing import save_figure
from kmc_epr.snapshots.seams import Seams
from kmc_epr.verdict.checks import ALARM_SHARE
from kmc_epr.verdict.seams import judge_seams

FOLDER = Path("results", "seams")


def seams(
    files: list[Path], ranks: str, sector: str, column: str | None, time: float | None, json: bool
) -> None:
    frames = frames_at(files, time, column)
    found = Seams(next(frames), ranks, sector)
    deque(map(found.add, frames), maxlen=0)  # which keeps no frame while it reads the next
    if found.time == 0 and time is None:
        raise KmcEprError(f"{files[0]} ends at time 0; to judge a start, give --time 0")
    if not (verdict := judge_seams(patches := found.patches(), found.states, not found.thin_axes)):
        raise KmcEprError(
            f"{files[0]}: the sectors' middles have no unlike neighbours, so nothing can show a "
            "seam; give another --column, or an earlier --time"
        )
    macros = macros_of("seams.j2", verdict=verdict, seams=found, most=ALARM_SHARE)
    text, figure = "\n".join(lines_of(macros.headline())), FOLDER / files[-1].name
    if json:
        where = ("runs", "time", "grid", "widths", "open_axes", "thin_axes")
        fields = {name: getattr(found, name) for name in where} | {"figure": f"{figure}.png"}
        fields |= asdict(verdict, dict_factory=as_json) | {"recommendation": text}
        print(dumps(fields, indent=2), flush=True)
    else:
        print(text, flush=True)

    # These imports take over a second, for which the verdict need not wait.
    from kmc_epr.report.figures.panels import use_style
    from kmc_epr.report.figures.seams import seams_figure

    use_style()
    drawn = seams_figure(patches, found.states, verdict.worst.state, found.sample, found.axes)
    save_figure(drawn, figure, ReportSettings().dpi)
    if not json:
        print(f"\nThe figure is {figure}.png")
