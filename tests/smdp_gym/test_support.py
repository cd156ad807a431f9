import runpy
import sys
from bisect import bisect_right
from itertools import pairwise
from types import ModuleType

import numba
import numpy as np
import pytest

from planners.backups import threads
from smdp_gym import Model, Notice, OutOfMemoryError, grid, load
from smdp_gym.model.diagnostics import notify_typing_slips
from smdp_gym.support import compiled, memory
from smdp_gym.support.memory import core_quota, memory_left


def mock_process(folder, groups, mounts, files):
    lines = [
        f"1 2 0:3 {root} {folder}/{point} rw shared:4 - {rest}" for root, point, rest in mounts
    ]
    for name, text in {"cgroup": groups, "mountinfo": "\n".join(lines), **files}.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text + "\n")
    return folder


def test_cgroup_v2_limits_include_the_ancestors(tmp_path):
    files = {
        "c g/job/memory.max": "1000",
        "c g/job/memory.stat": "anon 300\nfile 600",
        "c g/job/cpu.max": "250000 100000",
        "c g/job/step/memory.max": "max",
        "c g/job/step/cpu.max": "max 100000",
        "c g/other/memory.max": "1",
    }
    mounts = [("/", r"c\040g", "cgroup2 none rw")]
    process = mock_process(tmp_path, "0::/job/step", mounts, files)
    assert (memory_left(100, process), core_quota(process)) == (700, 3)


def test_cgroup_v1_limits_in_a_container(tmp_path):
    mounts = [("/box", "m", "cgroup none rw,memory"), ("/box", "c", "cgroup none rw,cpu,cpuacct")]
    files = {
        "m/memory.limit_in_bytes": "9223372036854771712",
        "m/job/memory.limit_in_bytes": "500",
        "c/cpu.cfs_quota_us": "50000",
        "c/cpu.cfs_period_us": "100000",
        "c/job/cpu.cfs_quota_us": "-1",
        "c/job/cpu.cfs_period_us": "100000",
    }
    groups = "4:memory:/box/job\n3:cpu,cpuacct:/box/job\n2:cpuset:/\n0::/"
    process = mock_process(tmp_path, groups, mounts, files)
    assert (memory_left(100, process), core_quota(process)) == (400, 1)
    assert (memory_left(100, tmp_path / "none"), core_quota(tmp_path / "none")) == (None, None)


def test_the_limits_are_obeyed(monkeypatch, tmp_path):
    grid().save(tmp_path / "grid.smdp")
    monkeypatch.setattr(threads, "_core_quota", lambda: 1)
    assert threads.usable_cores() == 1
    monkeypatch.setattr(memory, "memory_left", lambda own_bytes: 0)
    monkeypatch.setattr(memory, "_ALWAYS_FITS", 0)
    with pytest.raises(OutOfMemoryError, match=r"grid\.smdp: the file is too large"):
        load(tmp_path / "grid.smdp")


def flipped(data):
    middle = len(data) // 2
    return data[:middle] + bytes([data[middle] ^ 255]) + data[middle + 1 :]


def test_a_damaged_numba_cache_is_rebuilt(tmp_path, monkeypatch):
    monkeypatch.setattr("numba.config.CACHE_DIR", "")
    (tmp_path / "kernel.py").write_text("def double(x):\n    return 2 * x\n")

    def is_loaded():
        double = runpy.run_path(str(tmp_path / "kernel.py"), run_name="runpy")["double"]
        kernel = compiled._compile(double, False)
        assert kernel(21) == 42
        return bool(kernel.stats.cache_hits)

    assert not is_loaded()
    for pattern in "*.nbi", "*.nbc":
        for damage in (lambda data: b"", lambda data: data[:50], lambda data: b"junk" * 99):
            (file,) = tmp_path.rglob(pattern)
            file.write_bytes(damage(file.read_bytes()))
            assert (is_loaded(), is_loaded()) == (False, True)
    file.write_bytes(flipped(file.read_bytes()))
    assert (is_loaded(), is_loaded()) == (False, True)


HELPERS = """
from typing import NamedTuple
from smdp_gym.support import helper
OFFSET = 100
class Pair(NamedTuple):
    low: int
    high: int
@helper
def inner(x, factor=3):
    return factor * x + OFFSET
@helper
def outer(pair):
    return inner(pair.high) - 1
"""


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        ("- 1", "- 2", 104),
        ("* x +", "* x -", -95),
        ("OFFSET = 100", "OFFSET = 200", 205),
        ("factor=3", "factor=4", 107),
        ("low: int\n    high: int", "high: int\n    low: int", 102),
    ],
    ids=["a helper", "a helper's helper", "a constant", "a default", "the order of fields"],
)
def test_the_cache_follows_what_a_kernel_uses_of_other_files(
    old, new, expected, tmp_path, monkeypatch
):
    monkeypatch.setattr("numba.config.CACHE_DIR", "")
    source = "from upgraded import outer\ndef kernel(pair):\n    return outer(pair)\n"
    (tmp_path / "kernel.py").write_text(source)

    def result_and_hits(helpers):
        module = ModuleType("upgraded")
        monkeypatch.setitem(sys.modules, "upgraded", module)
        exec(helpers, vars(module))
        function = runpy.run_path(str(tmp_path / "kernel.py"), run_name="runpy")["kernel"]
        kernel = compiled._compile(function, False)
        return kernel(module.Pair(1, 2)), len(kernel.stats.cache_hits)

    assert result_and_hits(HELPERS) == (105, 0)
    assert result_and_hits("# A comment changes nothing." + HELPERS) == (105, 1)
    assert result_and_hits(HELPERS.replace(old, new)) == (expected, 0)


@pytest.mark.slow
def test_a_new_process_finds_a_kernel_in_the_cache(python):
    code = """
        import planners, smdp_gym
        planners.solve(smdp_gym.grid(150, 150, horizon=1))
        print(len(planners.backups.kernels.threshold._compiled.stats.cache_misses))
    """
    python(code)
    assert python(code) == "0"


def test_a_kernel_compiles_without_the_private_parts_of_numba(tmp_path, monkeypatch):
    monkeypatch.setattr("numba.config.CACHE_DIR", "")
    (tmp_path / "kernel.py").write_text("def double(x):\n    return 2 * x\n")
    double = runpy.run_path(str(tmp_path / "kernel.py"), run_name="runpy")["double"]
    assert compiled._compile(double, False).targetoptions["_nrt"] is False
    with monkeypatch.context() as patch:
        patch.setattr("numba.core.cpu.CPUTargetOptions", object)
        patch.delattr("numba.core.serialize.dumps")
        kernel = compiled._compile(double, False)
    assert "_nrt" not in kernel.targetoptions
    assert kernel.stats.cache_path is None  # An unchecked cache could serve outdated code.
    assert kernel(21) == 42


def test_bisect_is_not_overloaded_for_other_users_of_numba():
    compiled._compile(flipped, False)  # Registers our overloads.
    with pytest.raises(numba.TypingError, match="bisect_right"):
        numba.njit(lambda values: bisect_right(values, 0.5, 0, 1))(np.ones(2))


def test_only_a_likely_slip_gets_a_notice():
    def chain(*states):
        rows = [(state, "go", after, 1, 0) for state, after in pairwise(states)]
        return Model.from_outcomes(rows, 3)

    notify_typing_slips(chain("Home", "Station", "Office"))
    notify_typing_slips(chain("2 left", "1 left", "0 left"))
    with pytest.warns(Notice, match="did you mean 'Station'"):
        notify_typing_slips(chain("Station", "Home", "Statoin"))
