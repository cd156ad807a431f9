"""The borders between the packages, and the order of the modules within each."""

import ast
import graphlib
import re
import sys
from importlib import import_module, metadata
from importlib.util import resolve_name
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
# Each may import those before it.
FOLDERS = {"smdp_gym": "smdp_gym", "planners": "planners", "smdp_experiments": "experiments"}
INTERNAL = "smdp_gym.support", "smdp_gym.internal", "planners.internal"
PATHS = {
    ".".join([package, *path.relative_to(ROOT / folder).with_suffix("").parts]).removesuffix(
        ".__init__"
    ): path
    for package, folder in FOLDERS.items()
    for path in (ROOT / folder).rglob("*.py")
}
NODES = {name: list(ast.walk(ast.parse(path.read_bytes()))) for name, path in PATHS.items()}


def top(module):
    return module.partition(".")[0]


def imports(module):
    """Each (module, name) of ours that it imports, also in functions and for types only."""
    parent = module if PATHS[module].stem == "__init__" else module.rpartition(".")[0]
    found = []
    for node in NODES[module]:
        if isinstance(node, ast.Import):
            found += [(alias.name, None) for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            source = resolve_name("." * node.level + (node.module or ""), parent)
            for alias in node.names:
                whole = f"{source}.{alias.name}"
                found.append((whole, None) if whole in PATHS else (source, alias.name))
    return [(source, name) for source, name in found if top(source) in [*FOLDERS, "experiments"]]


def nodes_of(package):
    return [(module, node) for module in NODES if top(module) == package for node in NODES[module]]


@pytest.mark.parametrize("package", FOLDERS)
def test_imports_run_one_way_and_through_the_named_interfaces(package):
    below = list(FOLDERS)[: list(FOLDERS).index(package)]

    def is_allowed(source, name):
        if source in below:
            return name in (None, "__version__", *import_module(source).__all__)
        return top(source) == package or (top(source) in below and source in INTERNAL)

    ours = [
        (module, *each) for module in NODES if top(module) == package for each in imports(module)
    ]
    assert [each for each in ours if not is_allowed(*each[1:])] == []


@pytest.mark.parametrize("interface", INTERNAL)
def test_an_internal_interface_has_no_unused_or_private_name(interface):
    offered = {name for _, name in imports(interface)}
    used = {name for module in NODES for source, name in imports(module) if source == interface}
    assert offered - used == set()
    assert [name for name in used if name is None or name[0] == "_"] == []


def defined_names(package):
    names = set()
    for _, node in nodes_of(package):
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            names.add(node.name)
        elif isinstance(node, ast.Attribute | ast.Name) and isinstance(node.ctx, ast.Store):
            names.add(getattr(node, "attr", None) or node.id)
    of_named_tuples = {"_asdict", "_fields", "_make", "_replace"}  # Public despite the underscore.
    return {name for name in names if re.match("_[a-zA-Z]", name)} - of_named_tuples


@pytest.mark.parametrize("package", FOLDERS)
def test_no_underscore_name_crosses_a_package(package):
    theirs = set().union(*(defined_names(other) for other in FOLDERS if other != package))
    foreign = theirs - defined_names(package)
    crossings = [
        f"{module}:{node.lineno} {name}"
        for module, node in nodes_of(package)
        for field in ("attr", "arg")
        if isinstance(name := getattr(node, field, None), str) and name in foreign
    ]
    assert crossings == []


def test_no_circle_between_modules_or_subpackages():
    """An import counts at the level where the two names part: `a.b.c -> a.d.e` is `a.b -> a.d`."""
    modules, siblings = graphlib.TopologicalSorter(), graphlib.TopologicalSorter()
    for module in NODES:
        for source, _ in imports(module):
            modules.add(module, source)
            ours, theirs = module.split("."), source.split(".")
            for depth in range(1, min(len(ours), len(theirs)) + 1):
                if ours[:depth] != theirs[:depth]:
                    siblings.add(".".join(ours[:depth]), ".".join(theirs[:depth]))
                    break
    modules.prepare()  # Raises CycleError, which lists the circle.
    siblings.prepare()


def test_every_package_that_we_import_is_pinned():
    pinned = re.findall(r"^([\w-]+)==", (ROOT / "requirements-dev.txt").read_text(), re.MULTILINE)
    names = set()
    for path in [*PATHS.values(), *(ROOT / "tests").rglob("*.py")]:
        for node in ast.walk(ast.parse(path.read_bytes())):
            if isinstance(node, ast.Import):
                names |= {top(alias.name) for alias in node.names}
            elif isinstance(node, ast.ImportFrom) and node.level == 0:
                names.add(top(node.module))
    providers = metadata.packages_distributions()
    unpinned = [
        name
        for name in (names & providers.keys()) - {*FOLDERS, *sys.stdlib_module_names}
        if not any(each.lower().replace("_", "-") in pinned for each in providers[name])
    ]
    assert unpinned == []
