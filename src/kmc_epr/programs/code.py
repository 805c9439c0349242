"""Finds the code behind a user's script, so that a change to it runs the jobs again."""

import ast
import os
import re
import sys
from collections.abc import Iterator
from contextlib import suppress
from itertools import product
from pathlib import Path

from kmc_epr.base import limits
from kmc_epr.base.home import expanded

SCRIPTS = (".py", ".sh", ".bash", ".jl", ".r", ".pl", ".pm", ".rb", ".js", ".m", ".awk", ".lua")
COMMENT_OR_VARIABLE = re.compile(r"^\s*#.*|\$\w+", re.M)
PROGRAM_MARKS = (b"\x7fELF", b"\xcf\xfa\xed\xfe", b"\xca\xfe\xba\xbe", b"#!")  # Linux, macOS
SYSTEM_FOLDERS = ("/bin", "/sbin", "/usr/bin", "/usr/sbin")


def script_text(path: Path) -> str | None:
    """None for a file that is no script."""
    with path.open("rb") as file:
        raw = file.read(limits.TEXT_FILE_BYTES)
    is_script = (raw.startswith(b"#!") or path.suffix.lower() in SCRIPTS) and b"\0" not in raw
    return raw.decode(errors="replace") if is_script else None


def is_binary(path: Path) -> bool:
    """Whether it is a compiled program, or an image that starts itself."""
    with path.open("rb") as file:
        head = file.read(4096)
    return head.startswith(PROGRAM_MARKS) and b"\0" in head


def is_shell_script(path: Path) -> bool:
    first_line = (script_text(path) or "").partition("\n")[0]
    return path.suffix in (".sh", ".bash") or bool(re.match(r"#!.*\b\w{0,2}sh\b", first_line))


def _paths_in(text: str, folders: list[Path]) -> Iterator[tuple[Path, bool]]:
    """Each word as a path, and whether it is relative. What follows a variable may be either."""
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
    return is_users and (is_binary(path) or script_text(path) is not None)


def _used_by(script: Path, start: Path, beside: list[Path]) -> Iterator[tuple[Path, bool]]:
    if (text := script_text(script)) is None:
        return
    named = [pair for pair in _paths_in(text, [script.parent, start]) if os.path.exists(pair[0])]
    yield from (pair for pair in named if _is_code(pair[0]))
    # PYTHONPATH and editable installations, but not Python's own library and packages.
    pythons = (Path(sys.prefix), Path(sys.base_prefix))
    added = [Path(p) for p in sys.path if p and not any(map(Path(p).is_relative_to, pythons))]
    folders = [*((folder, True) for folder in beside), *((path, False) for path in added)]
    folders += [pair for pair in named if "sys.path" in text and pair[0] != Path("/")]
    for name, (folder, is_relative) in product(set(_imported(text)), folders):
        modules = [folder / f"{name}.py", *(folder / name).rglob("*.py")]
        yield from ((module, is_relative) for module in modules if module.is_file())


def code_behind(script: Path, start: Path) -> dict[Path, bool]:
    """The programs and scripts that its text names, the modules that it imports, and so on.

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
    return {path: found[path] for path in sorted(found) if path != first}


def hides_its_program(path: Path, start: Path) -> bool:
    """Whether it is a shell script whose text does not show what it starts."""
    return is_shell_script(path) and all(map(is_shell_script, code_behind(path, start)))
