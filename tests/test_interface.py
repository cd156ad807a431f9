import ast
import re
import tomllib
from pathlib import Path

import pytest
from interface import PACKAGES, describe

import smdp_gym

ROOT = Path(__file__).parents[1]


def imported_packages(folder):
    names = set()
    for path in (ROOT / folder).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import):
                names |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom) and node.level == 0:
                names.add(node.module)
    return {name.partition(".")[0] for name in names}


@pytest.mark.parametrize(
    ("folder", "below"),
    [("smdp_gym", set()), ("planners", {"smdp_gym"}), ("experiments", {"smdp_gym", "planners"})],
)
def test_imports_run_one_way(folder, below):
    ours = {"smdp_gym", "planners", "experiments", "smdp_experiments"}
    assert imported_packages(folder) & ours == below


def test_names_signatures_flags_ids_and_trajectories_are_as_released():
    assert describe() == (ROOT / "tests/fixtures/interface.txt").read_text().splitlines()


def test_the_reference_lists_every_name():
    page = (ROOT / "docs/api.md").read_text()
    for package in PACKAGES:
        row = re.search(rf"^\| `{package.__name__}` \|(.*)", page, re.MULTILINE)[1]
        assert sorted(re.findall(r"`(\w+)`", row)) == sorted(package.__all__)


def test_every_subpackage_is_shipped():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    found = [
        ".".join([package.__name__, *path.parent.relative_to(package.__path__[0]).parts])
        for package in PACKAGES
        for path in Path(package.__path__[0]).rglob("__init__.py")
    ]
    assert sorted(listed) == sorted(found)


def test_one_version_everywhere(smdp):
    assert smdp("--version").out == f"smdp-gym {smdp_gym.__version__}\n"
    assert f"\nversion: {smdp_gym.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")
