"""Reads folders of runs that the user already has: SPPARKS logs, tables or dumps.

A folder is refused unless it holds independent runs of one set-up, as far as its files show that.
"""

import logging
import re
from collections.abc import Callable
from functools import cache
from itertools import zip_longest
from pathlib import Path
from typing import NamedTuple

import numpy as np

from kmc_epr.base.arrays import Array
from kmc_epr.base.errors import KmcEprError, describe_os_error
from kmc_epr.formats.files import Kind, kind_of, natural_order, whole_text, words_in
from kmc_epr.formats.placement import Evidence
from kmc_epr.formats.run_table import MOST_ROWS, STEPS_TAKEN, RunTable, telling_variety
from kmc_epr.formats.spparks_echo import commands_in, read_echo
from kmc_epr.formats.spparks_log import read_log
from kmc_epr.formats.text_table import NoTableError, clock_of, read_text_table
from kmc_epr.snapshots.steps import FEWEST_TIMES, check_mean_steps, check_times

log = logging.getLogger(__name__)

# These may quote a log, or hold lists of numbers.
NO_RUN = re.compile(r"(readme|notes)\b.*|.*\.(md|py|sh|ya?ml|json|ipynb|slurm|sbatch)", re.I)
PRINTED_FACTS = {  # on the screen too
    "box": re.compile(r"Created box = (.*)"),
    "number of sites": re.compile(r"\n +(\d+) sites\n"),
    "grid of ranks": re.compile(r"(\d+ by \d+ by \d+) processor grid"),
}
PHYSICS = ("box", "number of sites", "commands")
ONE_SET_UP = "Give each set-up a folder of its own."
MOST_NAMED = 5

Facts = dict[str, tuple[str, ...]]  # of a run's set-up, by what they are; empty if unknown


class Folder(NamedTuple):
    path: Path
    sector: str | None  # as in "no" or "yes nstop 1"; None if unknown, or if it changes
    physics: Facts  # its box and the commands that bear on it, as far as its files show them
    runs: list[RunTable]  # in the natural order of their names


def _kind(path: Path) -> Kind:
    if NO_RUN.fullmatch(path.name) or (path.exists() and not path.is_file()):
        return Kind.OTHER
    if (kind := kind_of(path)) == Kind.LOG and path.name == "log.spparks":
        *_, last = [[""], *commands_in(whole_text(path))]
        if last[0] == "log":  # the run goes on in another file
            return Kind.OTHER
    return kind


def _entries(folder: Path) -> list[Path]:
    if not folder.is_dir():
        problem = "is a file" if folder.exists() else "does not exist"
        raise KmcEprError(f"{folder} {problem}; give a folder that holds the runs of a set-up")
    try:
        return sorted((p for p in folder.iterdir() if p.name[0] != "."), key=natural_order)
    except OSError as error:
        raise KmcEprError(describe_os_error(error)) from error


def _some(paths: list[Path]) -> str:
    more = f" and {len(paths) - MOST_NAMED} more" if len(paths) > MOST_NAMED else ""
    return ", ".join(path.name for path in paths[:MOST_NAMED]) + more


def _chosen_kind(kinds: dict[Path, Kind], has_study: bool) -> Kind:
    """Logs and dumps may lie side by side, and a study says that the dumps are meant."""
    example = {kind: path for path, kind in reversed(kinds.items())}
    if not (found := [kind for kind in (Kind.LOG, Kind.DUMP) if kind in example]):
        return Kind.TABLE
    if Kind.TABLE in example:
        raise KmcEprError(
            f"{example[found[0]]} is {found[0]}, but {example[Kind.TABLE]} is {Kind.TABLE}; the "
            f"runs of a folder must be of one kind. {ONE_SET_UP}"
        )
    if found == [Kind.DUMP] and not has_study:
        raise KmcEprError(
            f"{example[Kind.DUMP]} is a dump. To measure dumps, give a study with their model and "
            "lattice: --study STUDY"
        )
    return found[-1] if has_study else found[0]


def _holds_table(path: Path, kind: Kind, table_in: Callable[[Path], RunTable]) -> bool:
    try:
        return kind in (Kind.TABLE, Kind.TEXT) and bool(table_in(path))
    except NoTableError:
        if ".csv" in path.suffixes:
            raise
        return False


def _file_in(
    subfolder: Path, name: str | None, has_study: bool, table_in: Callable[[Path], RunTable]
) -> Path:
    """Finds the file of a run that has a folder of its own."""
    if name:
        files = [subfolder / name] if (subfolder / name).is_file() else []
    elif has_study:
        files = [path for path in _entries(subfolder) if _kind(path) == Kind.DUMP]
    else:
        kinds = {path: _kind(path) for path in _entries(subfolder)}
        files = [
            p for p, kind in kinds.items() if kind == Kind.LOG or _holds_table(p, kind, table_in)
        ]
    if not files:
        way_on = "make that run again, or move its folder away"
        raise KmcEprError(f"{subfolder} holds no {name or 'run'}; {way_on}")
    if len(files) > 1:
        raise KmcEprError(
            f"{subfolder} holds {_some(files)}; say with --file which of them to read"
        )
    return files[0]


def _check_names(folder: Path, runs: list[Path], others: list[Path]) -> None:
    """Warns of the files that are no runs, unless their names say that they should be."""
    if not runs:
        found = f"holds no SPPARKS log, table or dump, but only {_some(others)}"
        needs = "it needs a file or a subfolder for each run"
        raise KmcEprError(f"{folder} {found if others else 'is empty'}; {needs}")
    alike = {words_in(Path(path.name)): path for path in reversed(runs)}
    for path in others:
        if (run := alike.get(words_in(Path(path.name)))) and path.is_file():
            problem = "holds no run of that kind" if path.stat().st_size else "is empty"
            raise KmcEprError(f"{path} is named like {run.name}, but {problem}; rerun or remove it")
    for plain in {path.with_suffix("") for path in runs if path.suffix == ".gz"} & set(runs):
        if whole_text(plain) == whole_text(Path(f"{plain}.gz")):
            raise KmcEprError(f"{plain} and {plain}.gz are the same run; remove one")
    if others:
        log.warning("%s: skipped, as they are no runs: %s", folder, _some(others))


def _run_files(
    folder: Path, name: str | None, has_study: bool, table_in: Callable[[Path], RunTable]
) -> tuple[Kind, list[Path]]:
    """If the folder holds no run itself, or the file of a run is named, each subfolder is a run."""
    kinds = {path: Kind.OTHER if name else _kind(path) for path in _entries(folder)}
    if (kind := _chosen_kind(kinds, has_study)) == Kind.TABLE:
        files = [path for path in kinds if _holds_table(path, kinds[path], table_in)]
    else:
        files = [path for path in kinds if kinds[path] == kind]
    if not files and (subfolders := [path for path in kinds if path.is_dir()]):
        files = [_file_in(subfolder, name, has_study, table_in) for subfolder in subfolders]
        return _chosen_kind({path: kind_of(path) for path in files}, has_study), files
    if name:
        raise KmcEprError(f"--file names a file in each run's subfolder, but {folder} has none")
    unused = kinds.keys() - files
    others = [p for p in kinds if p in unused and kinds[p] not in (Kind.LOG, Kind.DUMP)]
    _check_names(folder, files, others)
    return kind, files


def _read_logs(paths: list[Path]) -> list[tuple[RunTable, Facts]]:
    runs = []
    first_with: dict[tuple[str, ...], Path] = {}
    for path in paths:
        text = whole_text(path)
        (table, ranks), echo = read_log(text, str(path)), read_echo(text)
        if echo.chance and (first := first_with.setdefault(echo.chance, path)) != path:
            raise KmcEprError(
                f"{first} and {path} are the same run: both have the seed {echo.chance[0]}. "
                "Counting it twice would make the intervals too narrow; give each run its own seed"
            )
        facts = {
            "sector": tuple(dict.fromkeys(echo.sectors)),
            "ranks": (str(ranks),),
            "commands": echo.physics,
            **{what: tuple(sign.findall(text)[:1]) for what, sign in PRINTED_FACTS.items()},
            # On the screen, nothing else tells a solver without sectors from one with them.
            "steps": ("Nsweeps 0" if table.count(STEPS_TAKEN) == 0 else "Nsweeps above 0",),
        }
        runs.append((table, facts))
    return runs


def _shared_facts(runs: list[tuple[RunTable, Facts]]) -> Facts:
    """Gathers the facts that the runs state, and refuses two runs that differ in one."""
    shared: Facts = {}
    first_with: dict[str, str] = {}
    for run, facts in runs:
        columns, clock = ", ".join(sorted(run.observables)), clock_of(run.time_name) or "time"
        for what, fact in (facts | {"columns": (columns,), "time": (clock,)}).items():
            if fact and shared.setdefault(what, fact) != fact:
                pairs = zip_longest(shared[what], fact, fillvalue="no more")
                theirs, ours = next(pair for pair in pairs if pair[0] != pair[1])
                raise KmcEprError(
                    f"two runs of one folder differ in their {what}: {first_with[what]} has "
                    f"`{theirs}`, but {run.name} has `{ours}`. {ONE_SET_UP}"
                )
            if fact:
                first_with.setdefault(what, run.name)
    return shared


def _mean_steps(run: RunTable) -> Array:
    """Lists the mean step from each row to the next, or nothing if the run counts no steps."""
    steps = np.diff(run.values([STEPS_TAKEN], part=0)[:, 0])
    return np.diff(run.parts[0][:, 0]) / steps if (steps > 0).all() else np.empty(0)


def _check_steps(runs: list[RunTable], evidence: Evidence) -> None:
    steps = {run.name: _mean_steps(run) for run in runs}
    if min(map(len, steps.values())) >= FEWEST_TIMES:
        check_mean_steps(steps, evidence)
    else:  # thinned rows show no interval
        check_times({r.name: r.parts[0][:, 0] for r in runs if r.length <= MOST_ROWS}, evidence)


def read_folder(
    path: Path, study: Path | None = None, time: str | None = None, file: str | None = None
) -> Folder:
    """Takes the flags of `compare`."""

    @cache  # only reading a text tells whether it holds a table
    def table_in(path: Path) -> RunTable:
        return read_text_table(whole_text(path), str(path), time)

    kind, files = _run_files(path, file, study is not None, table_in)
    if time and kind != Kind.TABLE and time.casefold() != "time":
        raise KmcEprError(f"--time is for tables, but {files[0]} is {kind}, which states its time")
    evidence, facts = Evidence(way_on=ONE_SET_UP), Facts()
    if kind == Kind.DUMP and study:
        from kmc_epr.snapshots.measuring import measure_dumps  # it loads Numba

        runs = measure_dumps(files, study, evidence)
    else:
        read = _read_logs(files) if kind == Kind.LOG else [(table_in(p), {}) for p in files]
        runs, facts = [run for run, _ in read], _shared_facts(read)
        if not all(stated.get("sector") for _, stated in read):  # or else each has stated its step
            _check_steps(runs, evidence)
    for doubt in evidence.doubts.values():
        log.warning(doubt)
    sector, *later = facts.get("sector", [None])
    return Folder(path, None if later else sector, {w: facts.get(w, ()) for w in PHYSICS}, runs)


def check_against(reference: Folder, folder: Folder) -> None:
    """Refuses a folder of other physics, and one with copies of the reference's runs."""
    for what, theirs in reference.physics.items():
        if (ours := folder.physics[what]) and theirs and sorted(ours) != sorted(theirs):
            one, other = (
                next((f"`{line}`" for line in a if a.count(line) > b.count(line)), "nothing")
                for a, b in ((ours, theirs), (theirs, ours))
            )
            raise KmcEprError(
                f"{folder.path} and the reference differ in their {what}: it has {one} where "
                f"{reference.path} has {other}. Their difference would be no error of the splitting"
            )
    known = {hash(run.content): run.name for run in reference.runs if run.has_events}
    shared = [run for run in folder.runs if hash(run.content) in known]
    telling = telling_variety(len(folder.runs) + len(reference.runs))
    for run in shared:
        if len(shared) == len(folder.runs) or run.variety >= telling:
            original = known[hash(run.content)]
            raise KmcEprError(f"{run.name} is the same run as {original}, of the reference")
