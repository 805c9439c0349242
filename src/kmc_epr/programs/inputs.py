"""The user's files that a program's runs depend on."""

import hashlib
import os
import shlex
import shutil
import sys
from collections.abc import Callable, Iterable, Iterator
from functools import cache
from pathlib import Path
from typing import NamedTuple, Self

from kmc_epr.base.errors import KmcEprError
from kmc_epr.formats.script.footprint import is_outside

Locate = Callable[[str], Path]  # finds a path that the study names


def _stamp(path: Path) -> tuple[int, int]:
    status = path.stat()
    return status.st_size, status.st_mtime_ns


@cache
def _digest(path: Path, _stamp: tuple[int, int]) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


class InputFile(NamedTuple):
    name: str  # as seen from where the program starts; one that is absolute is only watched
    source: Path
    stamp: tuple[int, int]
    digest: str

    @classmethod
    def of(cls, name: str, source: Path) -> Self:
        source = source.absolute()
        return cls(name, source, stamp := _stamp(source), _digest(source, stamp))

    @property
    def is_copied(self) -> bool:
        return not Path(self.name).is_absolute()

    def provide(self, folder: Path) -> None:
        """Runs of two versions of a file must not meet in one result.

        A link would be quicker than a copy, but a run could write through it.
        """
        stamp = _stamp(self.source)
        if stamp != self.stamp and _digest(self.source, stamp) != self.digest:
            raise KmcEprError(f"{self.source} has changed since the study began; run it again")
        if self.is_copied:
            (target := folder / self.name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(self.source, target)
            target.chmod(target.stat().st_mode | 0o200)


def listed_files(names: Iterable[str], locate: Locate) -> Iterator[InputFile]:
    """Those of `model.files`. One from outside the study's folder also goes by its last name."""
    for name in names:
        if not (source := locate(name)).exists():
            raise KmcEprError(f"model.files: there is no {source}")
        place = Path(os.path.normpath(name))
        if not place.name or place.name == "..":
            raise KmcEprError(f"model.files: '{name}' may hold the results too; name its files")
        places = [place]
        if is_outside(str(place)) or name.startswith("~"):
            places = [Path(place.name), Path(os.path.relpath(source, locate(".")))]
        for file in sorted(source.rglob("*")) if source.is_dir() else [source]:
            if file.is_file() and "__pycache__" not in file.parts:
                yield from (InputFile.of(str(p / file.relative_to(source)), file) for p in places)


def find_executable(name: str, locate: Locate, key: str) -> Path:
    """A bare name is sought on the PATH too. Links are kept, as a Python environment needs."""
    path = locate(name)
    if os.sep not in name and not (path.is_file() and os.access(path, os.X_OK)):
        searched = os.pathsep.join([os.environ.get("PATH", ""), str(Path(sys.executable).parent)])
        path = Path(shutil.which(name, path=searched) or path)
    if not path.is_file():
        where = "" if os.sep in name else ", and none on the PATH"
        raise KmcEprError(f"{key}: there is no program {path}{where}")
    if not os.access(path, os.X_OK):
        raise KmcEprError(f"{key}: {path} is not executable; `chmod +x` makes it so")
    return path.absolute()


def split_words(text: str, key: str) -> list[str]:
    """Quotes keep words together, as in a shell. Nothing else of a shell applies."""
    try:
        words = shlex.split(text)
    except ValueError as error:
        raise KmcEprError(f"{key}: {str(error).lower()}") from None
    if not words:
        raise KmcEprError(f"{key}: it is empty")
    if signs := [word for word in words if word in ("|", "&&", "||", ";", ">", ">>", "<", "2>&1")]:
        raise KmcEprError(
            f"{key}: no shell runs it, so `{signs[0]}` would mean nothing; put that in a script"
        )
    return words
