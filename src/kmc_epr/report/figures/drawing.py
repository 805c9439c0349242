"""Draws and saves the figures of a catalogue."""

from pathlib import Path

from kmc_epr.base.workers import share_cores
from kmc_epr.report.figures.catalogue import FORMATS, Figure
from kmc_epr.report.figures.draw import draw
from kmc_epr.report.figures.panels import use_style
from kmc_epr.report.figures.selection import completed
from kmc_epr.summary.criteria import criterion_of
from kmc_epr.summary.datasets import load_dataset
from kmc_epr.summary.tables import estimates_table


def _remove_outdated(folder: Path, names: list[str]) -> None:
    """Removes the figures that an earlier form of the study drew, but no file of the user's."""
    drawn = folder / ".drawn"
    earlier = drawn.read_text("utf-8").split() if drawn.exists() else []
    for path in folder.iterdir():
        if path.stem in earlier and path.stem not in names and path.suffix[1:] in FORMATS:
            path.unlink()
    drawn.write_text("\n".join(names), "utf-8")


def write_figures(
    summary_path: Path, figures: list[Figure], folder: Path, dpi: int, cores: int
) -> None:
    use_style()
    summary = load_dataset(summary_path)
    table, figures = estimates_table(summary), completed(figures, summary)
    folder.mkdir(exist_ok=True)
    _remove_outdated(folder, [figure.name for figure in figures])

    def save(number: int, _threads: int) -> None:
        drawn = draw(figures[number], summary, table, criterion_of(summary), summary_path.parent)
        drawn.get_layout_engine().execute(drawn)  # type: ignore[union-attr]
        drawn.set_layout_engine(None)  # or else each format would be drawn twice
        for suffix in FORMATS:
            drawn.savefig(folder / f"{figures[number].name}.{suffix}", dpi=dpi)

    share_cores(save, len(figures), cores)
