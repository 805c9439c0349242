"""Makes sure that results replace only files that we wrote."""

import json
import shutil
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from kmc_epr.base.errors import KmcEprError
from kmc_epr.study.names import CURVE_KINDS, TRACES_FOLDER

WRITTEN = ".written.json"  # the checksum of each file that `compare` wrote
UNFINISHED = ".unfinished"
# What a study writes into its folder, and what shows that one has run there.
CURVE_FILES = [file for _, file in CURVE_KINDS.values()]
OF_THE_SUMMARY = ("summary.zarr", "summary.csv", "profile.csv", "jobs.csv", *CURVE_FILES)
OF_THE_REPORT = ("report.html", "study.yaml", "figures")
STORES = (f"{TRACES_FOLDER}/*.zarr", "exact/*.zarr")
SIGNS_OF_A_STUDY = (*STORES, ".partial", "figures/.drawn", WRITTEN)


def check_studys_folder(folder: Path, study_file: Path | None, has_report: bool = True) -> None:
    names = [*OF_THE_SUMMARY, *(OF_THE_REPORT if has_report else ())]
    if has_report and study_file and study_file.resolve() == (folder / "study.yaml").resolve():
        raise KmcEprError(f"a run writes {study_file} anew; copy it elsewhere, and run the copy")
    with suppress(OSError):
        if b"numerics_version" in (folder / "summary.zarr" / ".zattrs").read_bytes():
            return
    if not any(any(folder.glob(sign)) for sign in SIGNS_OF_A_STUDY):
        for path in filter(Path.exists, (folder / name for name in names)):
            raise KmcEprError(
                f"{path} was not written by kmc-epr, and the study would replace it; move it away, "
                "or give the study another name"
            )


def _checksums(folder: Path, known: set[str] | None = None) -> dict[str, int | None]:
    """Only files with a `known` name are read."""
    every = (path for path in folder.rglob("*") if path.is_symlink() or not path.is_dir())
    files = {p.relative_to(folder).as_posix(): p for p in every}
    return {
        name: zlib.crc32(path.read_bytes()) if known is None or name in known else None
        for name, path in files.items()
        if name.partition("/")[0] not in (WRITTEN, UNFINISHED) and path.name != ".DS_Store"
    }


def check_output(folder: Path) -> None:
    """Refuses it unless `new_output` has left all its files as they are."""
    written = json.loads((folder / WRITTEN).read_bytes()) if (folder / WRITTEN).exists() else {}
    if folder.is_file():
        raise KmcEprError(f"{folder} is a file; name a folder with --output")
    found = _checksums(folder, set(written))
    for name in (name for name in sorted(found) if written.get(name, -1) != found[name]):
        raise KmcEprError(
            f"{folder / name} is not as `compare` left it, and may be yours; name another folder "
            "with --output, or move it away"
        )


@contextmanager
def new_output(folder: Path) -> Iterator[Path]:
    """Gives an empty place to write in, whose files then replace the folder's earlier output."""
    shutil.rmtree(staged := folder / UNFINISHED, ignore_errors=True)
    staged.mkdir(parents=True)
    try:
        yield staged
        (staged / WRITTEN).write_text(json.dumps(_checksums(staged)))
        check_output(folder)
        for path in set(folder.iterdir()) - {staged}:
            if path.is_dir():
                shutil.rmtree(path)
            else:
                path.unlink()
        for path in staged.iterdir():
            path.rename(folder / path.name)
    finally:
        shutil.rmtree(staged, ignore_errors=True)
