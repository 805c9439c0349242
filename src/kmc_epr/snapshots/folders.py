"""Reads a folder of runs that the user already has: SPPARKS logs, tables or dumps."""

import logging
import re
from dataclasses import dataclass
from pathlib import Path

from kmc_epr.base.errors import KmcEprError, describe_os_error
from kmc_epr.formats.file_kinds import Kind, kind_of, whole_text
from kmc_epr.formats.file_names import natural_order, words_in
from kmc_epr.formats.run_table import STEPS_TAKEN, RunTable
from kmc_epr.formats.spparks_echo import commands_in, read_echo
from kmc_epr.formats.spparks_log import read_log
from kmc_epr.formats.text_table import NoTableError, read_text_table
from kmc_epr.snapshots.set_ups import ONE_SET_UP, Facts, RunSketch, check_runs, same_run

log = logging.getLogger(__name__)

# These may quote a log, or hold lists of numbers.
NO_RUN = re.compile(r"(readme|notes)\b.*|.*\.(md|py|sh|ya?ml|json|ipynb|slurm|sbatch)", re.I)
PRINTED_FACTS = {  # on the screen too
    "box": re.compile(r"Created box = (.*)"),
    "number of sites": re.compile(r"\n +(\d+) sites\n"),
    "grid of ranks": re.compile(r"(\d+ by \d+ by \d+) processor grid"),
}
PHYSICS = ("box", "number of sites", "commands")
MOST_NAMED = 5


@dataclass(frozen=True)
class Folder:
    path: Path
    sector: str | None  # as in "no" or "yes nstop 1"; None if unknown, or if it changes
    physics: Facts  # its box and the commands that bear on it, as far as its files show them
    runs: list[RunTable]  # in the natural order of their names


def _entries(folder: Path) -> list[Path]:
    if not folder.is_dir():
        problem = "is a file" if folder.exists() else "does not exist"
        raise KmcEprError(f"{folder} {problem}; give a folder that holds the runs of a set-up")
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


def _read_log(path: Path) -> tuple[RunTable, RunSketch]:
    text = whole_text(path)
    (table, ranks), echo = read_log(text, str(path)), read_echo(text)
    sketch = RunSketch.of(table)
    sketch.facts = {
        "sector": tuple(dict.fromkeys(echo.sectors)),
        "ranks": (str(ranks),),
        "commands": echo.physics,
        **{what: tuple(sign.findall(text)[:1]) for what, sign in PRINTED_FACTS.items()},
        # On the screen, nothing else tells a solver without sectors from one with them.
        "steps": ("Nsweeps 0" if table.count(STEPS_TAKEN) == 0 else "Nsweeps above 0",),
        **sketch.facts,
    }
    if echo.chance:
        sketch.marks[f"both have the seed {echo.chance[0]}"] = echo.chance
    if sketch.variety:
        timing = tuple(re.findall(r"Loop time of (\S+)", text))
        sketch.marks["they hold the same numbers and timings"] = (sketch.rows, timing)
    return table, sketch


def _read_tables(paths: list[Path], time: str | None) -> dict[Path, RunTable]:
    tables = {}
    for path in paths:
        try:
            tables[path] = read_text_table(whole_text(path), str(path), time)
        except NoTableError:
            if ".csv" in path.suffixes:
                raise
    return tables


def _file_in(subfolder: Path, name: str | None, study: Path | None, time: str | None) -> Path:
    """The file of a run that has a folder of its own."""
    if name:
        if not (path := subfolder / name).is_file():
            raise KmcEprError(f"there is no {path}; make that run again, or move its folder away")
        return path
    kinds = {entry: _kind(entry) for entry in _entries(subfolder)}
    wanted = (Kind.DUMP,) if study else (Kind.LOG, Kind.TABLE)
    files = [path for path, kind in kinds.items() if kind in wanted]
    if not study:
        files += _read_tables([path for path, kind in kinds.items() if kind == Kind.TEXT], time)
    if not files:
        raise KmcEprError(f"{subfolder} holds no run; make that run again, or move its folder away")
    if len(files) > 1:
        names = ", ".join(path.name for path in files[:MOST_NAMED])
        raise KmcEprError(f"{subfolder} holds {names}; say with --file which of them to read")
    return files[0]


def _check_names(folder: Path, runs: list[Path], others: list[Path]) -> None:
    """Warns of the files that are no runs, unless their names say that they should be."""
    names = ", ".join(path.name for path in others[:MOST_NAMED])
    names += f" and {len(others) - MOST_NAMED} more" if len(others) > MOST_NAMED else ""
    if not runs:
        found = f"holds no SPPARKS log, table or dump, but only {names}" if others else "is empty"
        raise KmcEprError(f"{folder} {found}; it needs a file or a subfolder for each run")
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


def _known(sketches: list[RunSketch], what: str) -> tuple[str, ...]:
    return next((fact for sketch in sketches if (fact := sketch.facts.get(what))), ())


def read_folder(
    path: Path, study: Path | None = None, time: str | None = None, file: str | None = None
) -> Folder:
    """Refuses it unless its files are independent runs of one set-up, as far as they show.

    If it holds no run itself, or `file` names one, each subfolder is a run.
    """
    kinds = {entry: Kind.OTHER if file else _kind(entry) for entry in _entries(path)}
    kind = _chosen_kind(kinds, study)
    texts = [p for p in kinds if kind == Kind.TABLE and kinds[p] in (Kind.TABLE, Kind.TEXT)]
    tables = _read_tables(texts, time)
    files = [*tables] if kind == Kind.TABLE else [p for p in kinds if kinds[p] == kind]
    if not files and (subfolders := [entry for entry in kinds if entry.is_dir()]):
        files = [_file_in(subfolder, file, study, time) for subfolder in subfolders]
        if (kind := _chosen_kind({p: kind_of(p) for p in files}, study)) == Kind.TABLE:
            tables = {p: read_text_table(whole_text(p), str(p), time) for p in files}
    elif file:
        raise KmcEprError(f"--file names a file in each run's subfolder, but {path} has none")
    else:
        used = set(files)
        others = [p for p in kinds if p not in used and kinds[p] not in (Kind.LOG, Kind.DUMP)]
        _check_names(path, files, others)
    if time and kind != Kind.TABLE and time.casefold() != "time":
        raise KmcEprError(f"--time is for tables, but {files[0]} is {kind}, which states its time")

    if kind == Kind.DUMP and study:
        from kmc_epr.snapshots.dump_tables import measure_dumps  # it loads Numba

        runs, sketches = measure_dumps(files, study)
    elif kind == Kind.LOG:
        runs, sketches = map(list, zip(*map(_read_log, files), strict=True))
    else:
        runs, sketches = [*tables.values()], [*map(RunSketch.of, tables.values())]
    check_runs(sketches)
    sectors = _known(sketches, "sector")
    physics = {what: _known(sketches, what) for what in PHYSICS}
    return Folder(path, sectors[0] if len(sectors) == 1 else None, physics, runs)
