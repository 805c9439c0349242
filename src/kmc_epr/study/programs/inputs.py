"""The user's files that a program's runs depend on, so that a change runs the jobs again."""

import ast
import hashlib
import os
import re
import shlex
import shutil
import subprocess
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import cache
from itertools import product
from pathlib import Path
from typing import NamedTuple, Self

from kmc_epr.base import limits
from kmc_epr.base.errors import KmcEprError
from kmc_epr.base.machine import expanded
from kmc_epr.formats.script.copies import is_outside

SCRIPTS = (".py", ".sh", ".bash", ".jl", ".r", ".pl", ".pm", ".rb", ".js", ".m", ".awk", ".lua")
COMMENT_OR_VARIABLE = re.compile(r"^\s*#.*|\$\w+", re.M)
PROGRAM_MARKS = (b"\x7fELF", b"\xcf\xfa\xed\xfe", b"\xca\xfe\xba\xbe", b"#!")  # Linux, macOS
SYSTEM_FOLDERS = ("/bin", "/sbin", "/usr/bin", "/usr/sbin")
SYSTEM_LIBRARIES = ("/lib/", "/lib64/", "/usr/lib/", "/usr/lib64/")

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
    """Yields `model.files`. One from outside the study's folder also goes by its last name."""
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


def _script_text(path: Path) -> str | None:
    """Gives None for a file that is no script."""
    with path.open("rb") as file:
        raw = file.read(limits.TEXT_FILE_BYTES)
    is_script = (raw.startswith(b"#!") or path.suffix.lower() in SCRIPTS) and b"\0" not in raw
    return raw.decode(errors="replace") if is_script else None


def is_binary(path: Path) -> bool:
    """Whether it is a compiled program, or an image that starts itself."""
    with path.open("rb") as file:
        head = file.read(4096)
    return head.startswith(PROGRAM_MARKS) and b"\0" in head


def _is_shell_script(path: Path) -> bool:
    first_line = (_script_text(path) or "").partition("\n")[0]
    return path.suffix in (".sh", ".bash") or bool(re.match(r"#!.*\b\w{0,2}sh\b", first_line))


def _paths_in(text: str, folders: list[Path]) -> Iterator[tuple[Path, bool]]:
    """Yields each word as a path, and whether it is relative. After a variable it may be either."""
    for word in set(re.findall(r"[\w./~+-]*[./][\w./+-]*", COMMENT_OR_VARIABLE.sub(" ", text))):
        if word.startswith(("/", "~")):
            yield expanded(word), False
        yield from ((folder / word.lstrip("/"), True) for folder in folders)


def _imported(text: str) -> Iterator[str]:
    with suppress(SyntaxError, ValueError):  # then it is no Python
        for node in ast.walk(ast.parse(text)):
            if isinstance(node, ast.Import):
                yield from (alias.name.partition(".")[0] for alias in node.names)
            elif isinstance(node, ast.ImportFrom) and node.module:
                yield node.module.partition(".")[0]


def _is_code(path: Path) -> bool:
    is_readable = path.is_file() and os.access(path, os.R_OK)
    is_users = is_readable and str(path.parent) not in SYSTEM_FOLDERS
    return is_users and (is_binary(path) or _script_text(path) is not None)


def _used_by(script: Path, start: Path, beside: list[Path]) -> Iterator[tuple[Path, bool]]:
    if (text := _script_text(script)) is None:
        return
    # Any word is tried as a path, and pathlib would raise for one that is too long.
    words = _paths_in(text, [script.parent, start])
    named = [pair for pair in words if os.path.exists(pair[0])]
    yield from (pair for pair in named if _is_code(pair[0]))
    # PYTHONPATH and editable installations, but not Python's own library and packages.
    pythons = (Path(sys.prefix), Path(sys.base_prefix))
    added = [Path(p) for p in sys.path if p and not any(map(Path(p).is_relative_to, pythons))]
    folders = [*((folder, True) for folder in beside), *((path, False) for path in added)]
    folders += [pair for pair in named if "sys.path" in text and pair[0] != Path("/")]
    for name, (folder, is_relative) in product(set(_imported(text)), folders):
        modules = [folder / f"{name}.py", *(folder / name).rglob("*.py")]
        yield from ((module, is_relative) for module in modules if module.is_file())


def _libraries_of(path: Path) -> list[Path]:
    """Lists a binary's shared libraries, but not the system's, which differ from node to node."""
    if not (shutil.which("ldd") and is_binary(path)):
        return []
    listed = subprocess.run(["ldd", path.resolve()], capture_output=True, check=False).stdout
    names = re.findall(r"=> (/.*) \(0x", os.fsdecode(listed))
    return [Path(name) for name in names if not name.startswith(SYSTEM_LIBRARIES)]


def code_behind(script: Path, start: Path) -> dict[Path, bool]:
    """Finds the programs and scripts that its text names, its modules and libraries, and theirs.

    Tells for each whether it is found by where the script lies, so that a copy needs it too.
    `start` is the folder in which the user would run the script.
    """
    found = {(first := Path(os.path.normpath(script))): True}
    for path in (queue := [first]):
        beside = list({own.parent for own in found if found[own]})
        used = {Path(os.path.normpath(p)): how for p, how in sorted(_used_by(path, start, beside))}
        for other in sorted(used.keys() - found.keys()):
            found[other] = used[other] and found[path]
            queue.append(other)
    found |= {library: False for path in queue for library in _libraries_of(path)}
    return {path: found[path] for path in sorted(found) if path != first}


def hides_its_program(path: Path, start: Path) -> bool:
    """Whether it is a shell script whose text does not show what it starts."""
    return _is_shell_script(path) and all(map(_is_shell_script, code_behind(path, start)))
