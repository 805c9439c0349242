"""Lets a model file import the modules beside it, as a script can, but never an outdated one."""

import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from importlib.util import decode_source
from pathlib import Path
from types import CodeType, ModuleType


class _SourceOnlyLoader(SourceFileLoader):
    """Python's bytecode cache misses an edit that keeps a file's size and second."""

    def get_code(self, fullname: str) -> CodeType:
        source = self.get_data(self.path)
        self.text = decode_source(source)
        return compile(source, self.path, "exec")


def _was_edited_since_start(path: str) -> bool:
    import psutil

    slack = 2.0  # seconds; a process's start is known only roughly
    return Path(path).stat().st_mtime > psutil.Process().create_time() - slack


class Siblings:
    """The modules of one folder that one reading of a model file has imported."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._names: set[str] = set()
        self._modules: dict[str, ModuleType] = {}
        self._loaders: list[_SourceOnlyLoader] = []

    def sources(self) -> dict[str, str]:
        """Returns the source of each imported file, by its path in the folder."""
        return {
            Path(file.path).relative_to(self._folder).as_posix(): file.text
            for file in self._loaders
        }

    def modules(self) -> list[ModuleType]:
        return [self._modules[name] for name in sorted(self._modules)]

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        """Python's import system calls this."""
        package = name.rpartition(".")[0]
        if package and package not in self._names:
            return None
        spec = PathFinder.find_spec(name, path if package else [str(self._folder)])
        if not spec or (not package and not spec.origin and PathFinder.find_spec(name)):
            return None  # a mere folder gives way to an installed module of its name
        if isinstance(spec.loader, SourceFileLoader):
            spec.loader = loader = _SourceOnlyLoader(name, spec.loader.path)
            self._loaders.append(loader)
        self._names.add(name)
        return spec

    def _outdated(self) -> set[str]:
        """Finds the names of siblings under which this process holds another text."""
        found = set()
        for name in {path.stem for path in self._folder.iterdir()} & sys.modules.keys():
            if name in sys.stdlib_module_names or name in ("kmc_epr", "__main__"):
                continue
            spec = PathFinder.find_spec(name, [str(self._folder)])
            if not spec or not spec.origin:
                continue
            files = [spec.origin, *map(str, (self._folder / name).rglob("*.py"))]
            is_same = getattr(sys.modules[name], "__file__", None) == spec.origin
            if not is_same or any(map(_was_edited_since_start, files)):
                found.add(name)
        return found

    @contextmanager
    def importable(self) -> Iterator[None]:
        """Afterwards the process has the modules that it had, so two models never share one."""
        sys.path_importer_cache.pop(str(self._folder), None)  # it may list the folder of old
        outdated = self._outdated()
        hidden = {n: sys.modules.pop(n) for n in list(sys.modules) if n.split(".")[0] in outdated}
        sys.modules.update(self._modules)
        sys.meta_path.insert(sys.meta_path.index(PathFinder), self)
        try:
            yield
        finally:
            sys.meta_path.remove(self)
            self._modules = {n: sys.modules.pop(n) for n in self._names if n in sys.modules}
            sys.modules.update(hidden)
