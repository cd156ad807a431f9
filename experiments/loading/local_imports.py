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
    """Every local module that the module `name` can import, directly or not, by name."""
    home = [os.path.dirname(path)] if is_lone else []
    found: dict[str, ModuleSource] = {}
    waiting = list(_imported(name, path, text)) if is_lone else [name]
    seen = {name} if is_lone else set()
    while waiting:
        wanted = waiting.pop()
        parent, _, last = wanted.rpartition(".")
        if parent and parent not in seen:
            waiting += [wanted, parent]
        elif wanted not in seen:
            seen.add(wanted)
            folders = found[parent].folders if parent in found else None
            if folders and last == "*":
                waiting += [f"{parent}.{each.name}" for each in pkgutil.iter_modules(folders)]
            elif folders or not parent:
                spec = PathFinder.find_spec(last, folders) if folders else _top_level(last, home)
                if spec is not None and _is_local(spec):
                    source = found[wanted] = _read(spec)
                    waiting += _imported(wanted, source.path, source.text)
    return dict(sorted(found.items()))


def _top_level(name: str, home: list[str]) -> ModuleSpec | None:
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
    return next(filter(None, (finder.find_spec(name, folders) for finder in finders)), None)


def _is_local(spec: ModuleSpec) -> bool:
    libraries = [sysconfig.get_path("stdlib"), sysconfig.get_path("platstdlib")]
    libraries += [*site.getsitepackages(), site.getusersitepackages()]
    places = [spec.origin] if spec.origin else spec.submodule_search_locations or []
    return any(
        place.exists()
        and not {"site-packages", "dist-packages"} & set(place.parts)
        and not any(place.is_relative_to(library) for library in libraries)
        for place in map(Path, places)
        if not spec.origin or spec.has_location
    )


def _read(spec: ModuleSpec) -> ModuleSource:
    folders = spec.submodule_search_locations
    text = Path(spec.origin).read_bytes() if spec.origin else b""
    return ModuleSource(spec.origin or "", text, None if folders is None else list(folders))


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
                match node.args:
                    case [ast.Constant(value=str(literal))] if literal[:1] not in ".":
                        yield literal
                    case _:  # A computed name may be that of any neighbour.
                        prefix = f"{package}." if package else ""
                        for each in pkgutil.iter_modules([os.path.dirname(path)], prefix):
                            yield f"{each.name}.*" if each.ispkg else each.name


class _Loader(SourceFileLoader):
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
        if (source := self.sources.get(name)) is None:
            return None
        if not source.path:
            spec = ModuleSpec(name, None, is_package=True)
            spec.submodule_search_locations = list(source.folders or [])
            return _look_up(name, path) or spec
        if not source.path.endswith(".py"):
            return None
        place = source.path
        if not os.path.exists(place) and (here := _look_up(name, path)) and here.has_location:
            place = here.origin or place  # This machine's copy has the data files beside it.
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
