"""The borders between the packages, and the order of the modules within each."""

import ast
import graphlib
import re
import sys
from collections import Counter
from importlib import metadata
from importlib.util import resolve_name
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
# Each may import those before it.
FOLDERS = {"smdp_gym": "smdp_gym", "planners": "planners", "smdp_experiments": "experiments"}
SOLVERS = [f"planners.horizons.{each}" for each in ("finite", "discounted", "shortest_path")]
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


@pytest.mark.parametrize("package", FOLDERS)
def test_imports_run_one_way(package):
    allowed = list(FOLDERS)[: list(FOLDERS).index(package) + 1]
    ours = [(each, source) for each in NODES if top(each) == package for source, _ in imports(each)]
    assert [each for each in ours if top(each[1]) not in allowed] == []


def test_the_planners_have_no_loose_modules():
    assert [path.name for path in (ROOT / "planners").glob("*.py")] == ["__init__.py"]


@pytest.mark.parametrize("solver", SOLVERS)
def test_one_module_picks_by_the_kind_of_horizon(solver):
    users = {module for module in NODES for each in imports(module) if solver in each}
    assert {module for module in users if top(module) == "planners"} == {"planners.horizons.choice"}


def test_the_solvers_of_the_horizons_need_only_the_backups():
    inside = [module for module in NODES if module.startswith("planners.horizons.")]
    sources = {source for module in inside for source, _ in imports(module)}
    subpackages = {source.split(".")[1] for source in sources if top(source) == "planners"}
    assert subpackages == {"backups", "horizons"}


def test_only_one_backup_and_the_kernels_that_draw_can_tell_how_rewards_are_stored():
    functions = {"shares_distributions", "packed_at", "pack", "SharedRewards"}
    attributes = {"distributions", "packed"}
    can_tell = set()
    for module, nodes in NODES.items():
        imported = {name for _, name in imports(module)}
        read = {node.attr for node in nodes if isinstance(node, ast.Attribute)}
        if top(module) == "planners" and (imported & functions or read & (attributes | functions)):
            can_tell.add(module)
    assert can_tell == {
        "planners.backups.distributions",
        "planners.evaluation.recording",
        "planners.evaluation.rollout",
    }


def is_private(name):
    of_named_tuples = "_asdict", "_fields", "_make", "_replace"  # Public despite the underscore.
    return isinstance(name, str) and re.match("_[a-zA-Z]", name) and name not in of_named_tuples


def defined_names(module):
    names = set()
    for node in NODES[module]:
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            names.add(node.name)
        elif isinstance(node, ast.Attribute | ast.Name) and isinstance(node.ctx, ast.Store):
            names.add(getattr(node, "attr", None) or node.id)
        elif isinstance(node, ast.Call) and ast.unparse(node.func) == "vars(self).update":
            names |= {keyword.arg for keyword in node.keywords}
    return set(filter(is_private, names))


def test_no_underscore_name_crosses_a_module():
    defined = {module: defined_names(module) for module in NODES}
    ours = set().union(*defined.values())
    crossings = [
        (module, name) for module in NODES for _, name in imports(module) if is_private(name)
    ]
    crossings += [
        (module, name)
        for module, nodes in NODES.items()
        # It gets none of our objects, but reaches into those of numba and openpyxl.
        if not module.startswith("smdp_gym.support")
        for node in nodes
        if isinstance(node, ast.Attribute | ast.keyword)
        and (name := getattr(node, "attr", None) or node.arg) in ours - defined[module]
    ]
    assert crossings == []


def classes():
    return [
        (each, node) for each in NODES for node in NODES[each] if isinstance(node, ast.ClassDef)
    ]


def test_no_class_overrides_an_underscore_name_of_another_module():
    def members(kind):
        return {getattr(node, "name", None) for node in kind.body}

    public = {kind.name: (module, kind) for module, kind in classes()}
    crossings = [
        (kind.name, name)
        for module, kind in classes()
        for base in map(ast.unparse, kind.bases)
        if base in public and public[base][0] != module
        for name in filter(is_private, members(kind) & members(public[base][1]))
    ]
    assert crossings == []


def test_one_class_to_a_name():
    counts = Counter(kind.name.lstrip("_") for _, kind in classes())
    assert [name for name, count in counts.items() if count > 1] == []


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
