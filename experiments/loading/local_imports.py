"""The user's own modules that a module imports: found by reading, and imported as they were."""

import ast
import os
import pkgutil
import site
import sys
import sysconfig
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from importlib.util import resolve_name, spec_from_file_location
from pathlib import Path
from types import CodeType

from typing_extensions import override

_OURS = ("smdp_gym", "planners", "smdp_experiments")


@dataclass(frozen=True)
class ModuleSource:
    """One local module."""

    path: str  # empty for a package without __init__.py
    text: bytes
    folders: list[str] | None  # where a package keeps its modules


def local_imports(name: str, path: str, text: bytes, is_lone: bool) -> dict[str, ModuleSource]:
    """Every local module that the module `name` can import, directly or not, by name.

    A lone module, which is outside any package, is not itself among them.
    """
    if is_lone:
        home = [os.path.dirname(path)]
        waiting = list(_imported(name, path, text))
        seen = {name}
    else:
        home = []
        waiting = [name]
        seen = set()

    found: dict[str, ModuleSource] = {}
    while waiting:
        wanted = waiting.pop()
        parent, _, last = wanted.rpartition(".")
        if parent and parent not in seen:
            waiting += [wanted, parent]  # Its package comes first, which says where to look.
            continue
        if wanted in seen:
            continue
        seen.add(wanted)

        folders = found[parent].folders if parent in found else None
        if parent and not folders:  # The parent is not local, or is no package.
            continue
        if folders and last == "*":
            waiting += [f"{parent}.{each.name}" for each in pkgutil.iter_modules(folders)]
            continue

        spec = PathFinder.find_spec(last, folders) if folders else _top_level(last, home)
        if spec is not None and _is_local(spec):
            source = _read(spec)
            found[wanted] = source
            waiting += _imported(wanted, source.path, source.text)
    return dict(sorted(found.items()))


def _top_level(name: str, home: list[str]) -> ModuleSpec | None:
    """The module outside any package that `name` means, to a file in the folders `home`."""
    if name in _OURS or name == "__main__":
        return None

    spec = _look_up(name, None)
    neighbour = PathFinder.find_spec(name, home)
    # Two agents in two folders may each have a neighbour of this name.
    if neighbour and neighbour.origin and (spec is None or _is_local(spec)):
        return neighbour
    return spec


def _look_up(name: str, folders: Sequence[str] | None) -> ModuleSpec | None:
    """Unlike `find_spec`, this imports nothing, and ignores what is imported already."""
    finders = [finder for finder in sys.meta_path if finder is not _finder]
    for finder in finders:
        spec = finder.find_spec(name, folders)
        if spec is not None:
            return spec
    return None


def _is_local(spec: ModuleSpec) -> bool:
    """Whether the module is the user's own: on the disk, and in no folder of installed code."""
    if not spec.origin:  # A package without __init__.py, which may have several folders.
        places = list(spec.submodule_search_locations or [])
    elif spec.has_location:
        places = [spec.origin]
    else:  # It is built into Python.
        return False
    return any(place.exists() and not _is_installed(place) for place in map(Path, places))


def _is_installed(place: Path) -> bool:
    if "site-packages" in place.parts or "dist-packages" in place.parts:
        return True
    libraries = [
        sysconfig.get_path("stdlib"),
        sysconfig.get_path("platstdlib"),
        *site.getsitepackages(),
        site.getusersitepackages(),
    ]
    return any(place.is_relative_to(library) for library in libraries)


def _read(spec: ModuleSpec) -> ModuleSource:
    locations = spec.submodule_search_locations
    folders = None if locations is None else list(locations)
    if not spec.origin:
        return ModuleSource(path="", text=b"", folders=folders)
    return ModuleSource(spec.origin, Path(spec.origin).read_bytes(), folders)


def _imported(name: str, path: str, text: bytes) -> Iterator[str]:
    """The names that `text` imports anywhere. Some are attributes, and no modules."""
    package = name if Path(path).stem == "__init__" else name.rpartition(".")[0]
    try:
        tree = ast.parse(text)
    except (SyntaxError, ValueError):  # It is compiled, or will fail if it is ever imported.
        return

    for node in ast.walk(tree):
        match node:
            case ast.Import(names=aliases):
                yield from (alias.name for alias in aliases)
            case ast.ImportFrom(module=module, names=aliases, level=level):
                with suppress(ImportError):
                    base = resolve_name("." * level + (module or ""), package)
                    yield from (f"{base}.{alias.name}" for alias in aliases)
            case ast.Call(
                func=ast.Name(id="import_module" | "__import__")
                | ast.Attribute(attr="import_module" | "__import__")
            ):
                yield from _imported_by_call(node, package, os.path.dirname(path))


def _imported_by_call(call: ast.Call, package: str, folder: str) -> Iterator[str]:
    """What a call such as `import_module(name)` may import, in a module that lies in `folder`."""
    match call.args:
        case [ast.Constant(value=str(literal))] if literal and not literal.startswith("."):
            yield literal
        case _:  # A computed name may be that of any neighbour.
            prefix = f"{package}." if package else ""
            for each in pkgutil.iter_modules([folder], prefix):
                yield f"{each.name}.*" if each.ispkg else each.name


class _Loader(SourceFileLoader):
    """Runs the given text as if it were the file at `path`."""

    def __init__(self, name: str, path: str, text: bytes) -> None:
        super().__init__(name, path)
        self._text = text

    @override
    def get_code(self, fullname: str) -> CodeType:
        return compile(self._text, self.path, "exec", dont_inherit=True)


class _SourceFinder:
    """Finds modules among `sources`, whatever the disk holds by now."""

    def __init__(self) -> None:
        self.sources: dict[str, ModuleSource] = {}

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: object = None
    ) -> ModuleSpec | None:
        source = self.sources.get(name)
        if source is None:
            return None

        if not source.path:  # A package without __init__.py has no text to run.
            spec = _look_up(name, path)
            if spec is None:
                spec = ModuleSpec(name, None, is_package=True)
                spec.submodule_search_locations = list(source.folders or [])
            return spec
        if not source.path.endswith(".py"):  # A compiled module must come from the disk.
            return None

        place = source.path
        if not os.path.exists(place):
            here = _look_up(name, path)
            if here is not None and here.has_location and here.origin:
                place = here.origin  # This machine's copy has the data files beside it.
        return spec_from_file_location(name, place, loader=_Loader(name, place, source.text))


_finder = _SourceFinder()


def import_from(sources: dict[str, ModuleSource]) -> None:
    """Make this process import `sources`, and forget the ones that it was given before."""
    if _finder not in sys.meta_path:
        sys.meta_path.insert(0, _finder)
    if sources != _finder.sources:
        for name in {*sources, *_finder.sources}:
            sys.modules.pop(name, None)
        _finder.sources = sources
