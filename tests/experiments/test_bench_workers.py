import hashlib
import shutil
import sys
import threading
from dataclasses import replace
from pathlib import Path

import pytest
from distributed import LocalCluster

from smdp_experiments.bench.running import workers
from smdp_experiments.bench.running.agents import find_agent
from smdp_experiments.bench.running.run import Job

LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}

FILES = {
    "own_agent.py": """
import importlib, os, sys
import numpy, smdp_gym, own_direct
sys.path.append(os.path.join(os.path.dirname(__file__), "vendor"))

def make(arena, seed):
    if seed == 1:
        os._exit(7)
    import own_lazy, own_vendored, own_space.inner.leaf
    from own_package import part
    importlib.import_module("own_named")
    raise ValueError(own_direct.WORD + part.WORD)
""",
    "own_direct.py": "from own_indirect import WORD",
    "own_indirect.py": "import own_direct\nWORD = 'old'",
    "own_lazy.py": "",
    "own_named.py": "",
    "vendor/own_vendored.py": "",
    "own_space/inner/leaf.py": "",
    "own_package/__init__.py": "",
    "own_package/part.py": "from .deep import WORD\nmake = print",
    "own_package/deep.py": "WORD = 'er'",
    "own_package/unused.py": "",
    "own_unused.py": "",
}


@pytest.fixture(autouse=True)
def project(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    for name, text in FILES.items():
        write(f"code/{name}", text)
    yield
    for name in [name for name in sys.modules if name.startswith("own_")]:
        del sys.modules[name]


def write(name, text):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    Path(name).write_text(text)


def digest(target):
    return find_agent(target).settings["sha256"]


def files_that_count(target):
    counted = set()
    for name, text in FILES.items():
        before = digest(target)
        write(f"code/{name}", text + "\n# edited")
        if digest(target) != before:
            counted.add(name)
    return counted


def job(target, seed=0):
    return Job("routing-v0", find_agent(target), seed, (10,), {})


def test_the_hash_covers_exactly_the_local_modules_that_are_imported():
    used = {name for name in FILES if "unused" not in name}
    assert files_that_count("code/own_agent.py:make") == used


def test_the_hash_of_an_agent_in_a_package_covers_its_imports():
    sys.path.append(str(Path("code").resolve()))
    used = {f"own_package/{name}.py" for name in ("__init__", "part", "deep")}
    assert files_that_count("own_package.part:make") == used


def test_a_computed_import_makes_the_neighbours_count():
    write("code/own_any.py", "def make(arena, seed):\n    __import__(f'own_{seed}')")
    assert {"own_unused.py", "own_package/unused.py"} <= files_that_count("code/own_any.py:make")


def test_libraries_leave_the_hash_that_of_the_file():
    text = "import os.path, json, numpy, planners, smdp_gym, smdp_experiments\nmake = print"
    write("own_alone.py", text)
    assert digest("own_alone:make") == hashlib.sha256(text.encode()).hexdigest()


@pytest.mark.slow
def test_runs_import_what_was_hashed_and_each_agent_its_own_neighbours():
    shutil.copytree("code", "other")
    write("other/own_indirect.py", "WORD = 'new'")
    jobs = [job("code/own_agent.py:make"), job("other/own_agent.py:make")]
    write("code/own_indirect.py", "WORD = 'edited'")
    errors = [run.error for run in workers.run_locally(jobs, 1)]
    assert errors == ["ValueError: older", "ValueError: newer"]


@pytest.mark.slow
def test_a_cluster_says_that_it_is_empty_and_a_crash_there_fails_one_run(monkeypatch):
    first, said = job("code/own_agent.py:make"), []
    shutil.rmtree("code")  # The workers share no disk.
    with LocalCluster(n_workers=0, threads_per_worker=2, **LOOPBACK) as cluster:

        def start_a_worker(message, file):
            said.append(message)
            cluster.scale(1)

        monkeypatch.setattr(workers, "print", start_a_worker, raising=False)
        rescue = threading.Timer(30, cluster.scale, [1])  # Silence must fail, and not hang.
        rescue.start()
        jobs = [replace(first, seed=seed) for seed in range(5)]
        runs = {run.seed: run for run in workers.run_on_cluster(jobs, cluster.scheduler_address)}
        rescue.cancel()
    assert ["has no workers" in message for message in said] == [True]
    assert runs.pop(1).error == "its process died with exit code 7"
    assert [run.error for run in runs.values()] == ["ValueError: older"] * 4
    assert "own_agent.py" in runs[0].traceback
