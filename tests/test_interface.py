import hashlib
import re
import tomllib
from pathlib import Path

import pytest
from interface import PACKAGES, broken, describe

import smdp_gym

ROOT = Path(__file__).parents[1]


def pinned(name):
    return (ROOT / "tests/fixtures" / name).read_text().splitlines()


@pytest.fixture(scope="module")
def today():
    return describe()


def test_names_signatures_flags_ids_and_trajectories_are_as_pinned(today):
    assert today == pinned("interface.txt")


RELEASES = {
    "1.0.0": "60cada953864acaf9754f24ebe1b0afcd4ecaf11ec30a4810843a27955e18e8e",
    "1.1.0": "d32ff88163311e6e8066bb46efaddfb42344eac41e971887cf2caf507b535c2f",
    "1.2.0": "f822bf7d6f6d0e9d5f28920bc2537b44d896d59dbfce9588c23670e898e6d304",
}


@pytest.mark.parametrize("release", RELEASES)
def test_every_line_of_each_release_still_holds(today, release):
    released = pinned(f"interface-{release}.txt")
    digest = hashlib.sha256("".join(f"{line}\n" for line in released).encode()).hexdigest()
    assert digest == RELEASES[release]
    assert broken(released, today) == []


@pytest.mark.parametrize(
    ("old", "grown", "breaks"),
    [
        (
            "p.f(a, b=(1, 2), *, c=None)",
            ["p.f(a, b=(1, 2), *, c=None, d=1)", "p.f(a, b=(1, 2), *, d='x', c=None)"],
            [
                "p.g(a, b=(1, 2), *, c=None)",
                "p.f(x, b=(1, 2), *, c=None)",
                "p.f(a, b=(1, 3), *, c=None)",
                "p.f(a, b, *, c=None)",
                "p.f(a, *, b=(1, 2), c=None)",
                "p.f(a, /, b=(1, 2), *, c=None)",
                "p.f(a, b=(1, 2), d=1, *, c=None)",
                "p.f(a, b=(1, 2), *, c=None, d)",
                "p.f(a, b=(1, 2), *, c=0)",
                "p.f(a, b=(1, 2), *, c)",
                "p.f(a, b=(1, 2))",
                "p.f",
            ],
        ),
        ("p.f(a, b, **more)", ["p.f(a, b, *, c=1, **more)"], ["p.f(a, b)", "p.f(b, a, **more)"]),
        ("p.Plan.value", ["p.Plan.value"], ["p.Plan.values", "p.Plan.value(self)"]),
        ("smdp x --seeds = 5", ["smdp x --seeds = 5"], ["smdp x --seeds = 50", "smdp x --seeds"]),
        ("smdp x --json", ["smdp x --json"], ["smdp x --json = True"]),
        (
            "smdp x --json: a b",
            ["smdp x --json: a b c"],
            ["smdp x --json: a c b", "smdp x --json: a bc", "smdp x --json: a"],
        ),
        ("r.csv: a,b", ["r.csv: a,b,c"], ["r.csv: c,a,b", "r.csv: a,bc", "r.csv: a"]),
        ("E-v0 make [[0, 1]]", ["E-v0 make [[0, 1]]"], ["E-v0 make [[0, 1], [2, 3]]"]),
    ],
)
def test_an_interface_may_grow_but_not_break(old, grown, breaks):
    assert [new for new in grown if broken([old], [*breaks, new])] == []
    assert [new for new in breaks if not broken([old], [new])] == []


def test_the_reference_lists_every_name():
    page = (ROOT / "docs/reference/api.md").read_text("utf-8")
    listed = re.findall(r"`((?:smdp_\w+|planners)\.\w+)`", page)
    exported = [f"{package.__name__}.{name}" for package in PACKAGES for name in package.__all__]
    assert sorted(listed) == sorted(exported)


def test_every_subpackage_is_shipped_but_the_maintainers_tools():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    found = [
        ".".join([package.__name__, *path.parent.relative_to(package.__path__[0]).parts])
        for package in PACKAGES
        for path in Path(package.__path__[0]).rglob("__init__.py")
    ]
    assert sorted([*listed, "smdp_experiments.tools"]) == sorted(found)


def test_one_version_everywhere(smdp):
    assert smdp("--version").out == f"smdp-gym {smdp_gym.__version__}\n"
    assert f"\nversion: {smdp_gym.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")
