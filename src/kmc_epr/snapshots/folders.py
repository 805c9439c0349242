"""Reads a folder of runs that the user already has: SPPARKS logs, tables or dumps."""

import logging
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

from kmc_epr.base.errors import KmcEprError, describe_os_error
from kmc_epr.formats.file_kinds import Kind, kind_of, whole_text
from kmc_epr.formats.file_names import natural_order, words_in
from kmc_epr.formats.run_table import RunTable
from kmc_epr.formats.spparks_echo import commands_in, read_echo
from kmc_epr.formats.spparks_log import read_log
from kmc_epr.formats.text_table import NoTableError, read_text_table
from kmc_epr.snapshots.set_ups import ONE_SET_UP, RunSketch, check_runs, same_run

log = logging.getLogger(__name__)

# These may quote a log, or hold lists of numbers.
NO_RUN = re.compile(r"(readme|notes)\b.*|.*\.(md|py|sh|ya?ml|json|ipynb|slurm|sbatch)", re.I)
PRINTED_FACTS = {  # on the screen too
    "box": re.compile(r"Created box = (.*)"),
    "grid of ranks": re.compile(r"(\d+ by \d+ by \d+) processor grid"),
}
MOST_NAMED = 5


@dataclass(frozen=True)
class Folder:
    path: Path
    count: int  # of runs
    sector: str | None  # as in "no" or "yes nstop 1"; None if unknown, or if it changes
    ranks: int | None
    physics: tuple[str, ...]  # the echoed commands that bear on it; empty if unknown
    runs: Callable[[], Iterator[RunTable]]  # in the natural order of their names, at each call


def _entries(folder: Path) -> list[Path]:
    if not folder.is_dir():
        problem = "is a file" if folder.exists() else "does not exist"
        raise KmcEprError(f"{folder} {problem}; give a folder that holds a file for each run")
    try:
        return sorted((p for p in folder.iterdir() if p.name[0] != "."), key=natural_order)
    except OSError as error:
        raise KmcEprError(describe_os_error(error)) from error


def _kind(path: Path) -> Kind:
    if NO_RUN.fullmatch(path.name) or (path.exists() and not path.is_file()):
        return Kind.OTHER
    if (kind := kind_of(path)) == Kind.LOG and path.name == "log.spparks":
        *_, last = [[""], *commands_in(whole_text(path))]
        if last[0] == "log":  # the run goes on in another file
            return Kind.OTHER
    return kind


def _chosen_kind(kinds: dict[Path, Kind], study: Path | None) -> Kind:
    example = {kind: path for path, kind in reversed(kinds.items())}
    found = [kind for kind in (Kind.LOG, Kind.DUMP) if kind in example]
    if not found:
        return Kind.TABLE
    if Kind.TABLE in example:
        raise KmcEprError(
            f"{example[found[0]]} is {found[0]}, but {example[Kind.TABLE]} is {Kind.TABLE}; the "
            f"runs of a folder must be of one kind. {ONE_SET_UP}."
        )
    if found == [Kind.DUMP] and not study:
        raise KmcEprError(
            f"{example[Kind.DUMP]} is a dump. To measure dumps, give a study with their model and "
            "lattice: --study STUDY"
        )
    return found[-1] if study else found[0]


def _read_log(path: Path) -> RunTable:
    return read_log(whole_text(path).split("\n"), str(path)).table


def _read_table(path: Path) -> RunTable:
    return read_text_table(whole_text(path), str(path))


def _sketch_of_log(path: Path) -> RunSketch:
    text = whole_text(path)
    (table, ranks), echo = read_log(text.split("\n"), str(path)), read_echo(text)
    sketch = RunSketch.of(table)
    sketch.facts = {
        "sector": tuple(dict.fromkeys(echo.sectors)),
        "ranks": (str(ranks),),
        "commands": echo.physics,
        **{what: tuple(sign.findall(text)[:1]) for what, sign in PRINTED_FACTS.items()},
        # On the screen, nothing else tells a solver without sectors from one with them.
        "steps": ("Nsweeps 0" if table.steps_taken == 0 else "Nsweeps above 0",),
        **sketch.facts,
    }
    if echo.chance:
        sketch.marks[f"both have the seed {echo.chance[0]}"] = echo.chance
    if sketch.variety:
        timing = tuple(re.findall(r"Loop time of (\S+)", text))
        sketch.marks["they hold the same numbers and timings"] = (sketch.rows, timing)
    return sketch


def _sketches_of_tables(paths: list[Path]) -> dict[Path, RunSketch]:
    sketches = {}
    for path in paths:
        try:
            sketches[path] = RunSketch.of(_read_table(path))
        except NoTableError:
            if ".csv" in path.suffixes:
                raise
    return sketches


def _check_names(folder: Path, runs: list[Path], others: list[Path]) -> None:
    """Warns of the files that are no runs, unless their names say that they should be."""
    names = ", ".join(path.name for path in others[:MOST_NAMED])
    names += f" and {len(others) - MOST_NAMED} more" if len(others) > MOST_NAMED else ""
    if not runs:
        found = f"holds no SPPARKS log, table or dump, but only {names}" if others else "is empty"
        raise KmcEprError(f"{folder} {found}; it needs a file for each run, not in subfolders")
    alike = {words_in(Path(path.name)): path for path in reversed(runs)}
    for path in others:
        if (run := alike.get(words_in(Path(path.name)))) and path.is_file():
            problem = "holds no run of that kind" if path.stat().st_size else "is empty"
            raise KmcEprError(f"{path} is named like {run.name}, but {problem}; rerun or remove it")
    plain = set(runs)
    for path in runs:
        twin = path.with_suffix("")
        if path.suffix == ".gz" and twin in plain and whole_text(path) == whole_text(twin):
            raise same_run(twin, path, "one is a gzipped copy")
    if others:
        log.warning("%s: skipped, as they are no runs: %s", folder, names)


def _in_order(table: RunTable, columns: tuple[str, ...]) -> RunTable:
    if table.columns == columns:
        return table
    order = [0, *(1 + table.columns.index(name) for name in columns)]
    return RunTable(table.name, columns, [part[:, order] for part in table.parts])


def _known(sketches: list[RunSketch], what: str) -> tuple[str, ...]:
    return next((fact for sketch in sketches if (fact := sketch.facts.get(what))), ())


def read_folder(path: Path, study: Path | None) -> Folder:
    """Refuses it unless its files are independent runs of one set-up, as far as they show."""
    kinds = {entry: _kind(entry) for entry in _entries(path)}
    kind = _chosen_kind(kinds, study)
    if kind == Kind.TABLE:
        by_file = _sketches_of_tables([p for p in kinds if kinds[p] in (Kind.TABLE, Kind.TEXT)])
        files = list(by_file)
    else:
        files = [p for p in kinds if kinds[p] == kind]
    used = set(files)
    others = [p for p in kinds if p not in used and kinds[p] not in (Kind.LOG, Kind.DUMP)]
    _check_names(path, files, others)

    if kind == Kind.DUMP and study:
        from kmc_epr.snapshots.dump_tables import measure_dumps  # it loads Numba

        tables, sketches = measure_dumps(files, study)
        check_runs(sketches)
        return Folder(path, len(tables), None, None, (), lambda: iter(tables))

    sketches = list(by_file.values() if kind == Kind.TABLE else map(_sketch_of_log, files))
    check_runs(sketches)
    read = _read_table if kind == Kind.TABLE else _read_log
    columns = read(files[0]).columns
    sectors, ranks = _known(sketches, "sector"), _known(sketches, "ranks")
    return Folder(
        path,
        len(files),
        sectors[0] if len(sectors) == 1 else None,
        int(ranks[0]) if ranks else None,
        _known(sketches, "commands"),
        lambda: (_in_order(read(file), columns) for file in files),
    )
