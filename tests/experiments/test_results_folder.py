"""A results folder has one benchmark at a time, and shows only runs of its own source."""

import errno
import importlib
import json
import shutil
import subprocess
import sys
from pathlib import Path

import psutil
import pytest

from smdp_experiments import benchmark
from smdp_experiments.bench.results import locking
from smdp_experiments.bench.results.folder import prepare_folder, read_results, write_run
from smdp_experiments.bench.running import campaign, run, workers
from smdp_experiments.bench.running.agents import find_agent
from smdp_gym import InputError, Notice, offers

FIXTURES = Path(__file__).parents[1] / "fixtures"
RESULTS = Path("results")
AGENT = """
class Agent:
    def __init__(self, arena, seed): pass
    def learn(self, steps): pass
    def predict(self, seen, deterministic=True): return [{}] * len(seen)
"""
ACCEPT_ALL = -32.9  # on routing-v0


@pytest.fixture(autouse=True)
def project(tmp_path, monkeypatch, no_workers):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [str(tmp_path), *sys.path])
    write_agent(1)
    yield
    sys.modules.pop("mine", None)


def write_agent(action):
    Path("mine.py").write_text(AGENT.format(action))


def bench(out="results", tasks="routing-v0", seeds=1):
    return benchmark(tasks, "mine:Agent", seeds=seeds, steps=2, out=out)


def copy_runs(origin, target="results"):
    shutil.copytree(Path(origin, "runs"), Path(target, "runs"), dirs_exist_ok=True)


@pytest.mark.slow
def test_a_running_benchmark_refuses_a_second_but_can_be_read(smdp, monkeypatch):
    ended = []

    def interrupted(jobs, _):
        for job in jobs:
            write_agent(0)
            second = smdp("bench", "--task=routing-v0", "--agent=mine:Agent", "--steps=2")
            assert "error: results is in use by another benchmark" in second.err
            ended.append(len(read_results(RESULTS).runs))
            yield run.perform(job)

    monkeypatch.setattr(campaign, "run_locally", interrupted)
    assert bench(seeds=2)["value"].to_pylist() == pytest.approx([ACCEPT_ALL] * 4)
    assert ended == [0, 1]
    with pytest.raises(InputError, match="'mine:Agent' has changed"):
        bench(seeds=2)


HOLDER = """
import multiprocessing, pathlib, time
from smdp_experiments.bench.results.locking import claim_folder

with claim_folder(pathlib.Path("results")):
    worker = multiprocessing.get_context("spawn").Process(target=time.sleep, args=(120,))
    worker.start()
    print(worker.pid, flush=True)
    time.sleep(120)
"""


@pytest.mark.slow
def test_a_killed_benchmark_leaves_no_lock_though_its_worker_survives():
    with subprocess.Popen([sys.executable, "-c", HOLDER], stdout=subprocess.PIPE) as holder:
        worker = psutil.Process(int(holder.stdout.readline()))
        try:
            with pytest.raises(InputError, match="in use"):
                bench()
            holder.kill()
            holder.wait()
            assert bench().num_rows == 2
            assert worker.status() != psutil.STATUS_ZOMBIE
        finally:
            holder.kill()
            worker.kill()


def test_a_file_system_without_locks_gets_a_notice(monkeypatch):
    def unsupported(*_):
        raise OSError(errno.ENOSYS, "Function not implemented")

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", unsupported)
    with pytest.warns(Notice, match="cannot lock results"):
        assert bench().num_rows == 2


def test_no_lock_is_left_in_a_foreign_folder_or_by_a_reader():
    with pytest.raises(InputError, match="holds other files"), locking.claim_folder(Path()):
        pass
    shutil.copytree(FIXTURES / "results-v5", RESULTS)
    read_results(RESULTS)
    assert list(Path().rglob(".lock")) == []


def test_a_run_copied_from_the_same_source_counts():
    bench("other")
    bench(seeds=2)
    copy_runs("other")
    assert read_results(RESULTS).runs[0] == read_results(Path("other")).runs[0]


def test_a_run_of_another_agent_is_refused(smdp):
    bench("other")
    write_agent(0)
    bench()
    copy_runs("other")
    assert "seed0.json was made by another version of agent 'mine:Agent'" in smdp("report").err
    with pytest.raises(InputError, match="another version of agent"):
        bench()


def test_a_run_on_another_model_is_refused():
    for out, best in ("other", 9), ("results", 10):
        bench(out, {"own": offers([1, best], capacity=1, horizon=2)})
    copy_runs("other")
    with pytest.raises(InputError, match="another version of task 'own'"):
        read_results(RESULTS)


def test_a_run_with_other_libraries_is_refused(monkeypatch):
    bench()
    monkeypatch.setattr(campaign, "library_versions", lambda: {"other": "1"})
    bench("other")
    copy_runs("other")
    with pytest.raises(InputError, match="other versions of the libraries"):
        read_results(RESULTS)


@pytest.mark.slow
def test_a_failure_is_not_shown_under_the_mended_agent():
    write_agent("1 / 0")
    with pytest.warns(Notice, match="ZeroDivisionError"):
        bench("other")
    write_agent(1)
    bench()
    copy_runs("other")
    assert read_results(RESULTS).missing == 1
    assert bench()["error"].to_pylist() == [None, None]


@pytest.mark.parametrize("version", [2, 3, 4, 5])
def test_an_older_folder_keeps_its_runs_and_takes_only_sourced_ones(version):
    shutil.copytree(FIXTURES / f"results-v{version}", RESULTS)
    old = read_results(RESULTS)
    seeds = old.settings.seeds
    settings = old.settings.model_copy(update={"version": 5, "seeds": seeds + 1})
    for _ in range(2):
        assert prepare_folder(RESULTS, settings) == old.runs
    first = old.runs[0]
    source = settings.source(first.task, first.agent)
    new = first.model_copy(update={"version": 5, "seed": seeds, "source": source})
    write_run(RESULTS, new)
    assert read_results(RESULTS).runs == [*old.runs, new]
    write_run(RESULTS, first.model_copy(update={"unapplied": ["Other"], "source": None}))
    with pytest.raises(InputError, match="does not record its source"):
        read_results(RESULTS)


def test_version_5_opens_whole():
    folder = FIXTURES / "results-v5"
    runs = read_results(folder).runs
    assert [each.source is not None for each in runs] == [False, False, True, True, True]
    files = [json.loads(path.read_text()) for path in sorted(folder.glob("runs/*"))]
    assert [each.model_dump(mode="json", exclude_unset=True) for each in runs] == files


@pytest.mark.slow
def test_an_agent_given_as_an_object_runs_as_it_was_at_the_start():
    importlib.invalidate_caches()
    agent = find_agent(importlib.import_module("mine").Agent)
    write_agent("0 * 0")
    (done,) = workers.run_locally([run.Job("routing-v0", agent, 0, (2,), {})], 1)
    assert done.checkpoints[-1].value == pytest.approx(ACCEPT_ALL)
