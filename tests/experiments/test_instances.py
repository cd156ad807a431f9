"""The tasks' ids in the commands, and the benchmark on other instances than the reported one."""

import io
import json
import shutil
import sys
from pathlib import Path

import pytest

import planners
import smdp_gym
from smdp_experiments import benchmark, report
from smdp_experiments.bench.results.folder import read_results
from smdp_experiments.tools.write_reference import write_reference
from smdp_gym import InputError, Notice

pytestmark = pytest.mark.usefixtures("smdp", "no_workers")
TASK = "certain-grid-v0"


def optimum(instance):
    return planners.solve(smdp_gym.grid(5, 5, success=1.0, reward_seed=instance)).value


def bench(out, instance, tasks=TASK, seeds=1):
    return benchmark(tasks, "q-learning", seeds=seeds, steps=2, out=out, instance=instance)


@pytest.mark.parametrize("prefix", ["", "smdp_gym:"])
def test_solve_takes_an_id_and_an_instance(smdp, prefix):
    found = smdp("solve", f"{prefix}SMDP/{TASK}", "--set", "instance=1", "--json").json
    assert found["value"] == pytest.approx(optimum(1))


@pytest.mark.parametrize(
    "command",
    [
        "play SMDP/rare-10-v0 --seed 0",
        "simulate SMDP/rare-10-v0 --episodes 50 --json",
        "explain SMDP/rare-10-v0 --json",
        pytest.param("compare SMDP/rare-10-v0 --steps 10 --json", marks=pytest.mark.slow),
        "solve SMDP/markets-1-v0 --set split=test --json",
        "solve SMDP/rare-10-v0 --horizon 3 --json",
        pytest.param("solve SMDP/cargo-1-v0 --json", marks=pytest.mark.slow),
    ],
)
def test_the_instance_reaches_each_command(smdp, monkeypatch, command):
    shown = []
    for instance in (0, 1, 1):
        monkeypatch.setattr(sys, "stdin", io.StringIO("n\n" * 20))
        result = smdp(*command.split(), "--set", f"instance={instance}")
        assert result.status == 0, result.err
        shown.append(result.out)
    assert shown[0] != shown[1] == shown[2]


@pytest.mark.parametrize(
    ("command", "words"),
    [
        ("solve SMDP/routing-v0 --set instance=1", "has nothing to vary"),
        ("solve SMDP/grid-v0 --set split=test", "has no held-out part"),
        ("solve seasons-24-v0", "its id is SMDP/seasons-24-v0"),
        ("play SMDP/cargo-1-v0", "is a network of resources"),
        ("bench --instance 1", "in routing-v0, admissions-v0: leave out --instance"),
        ("bench --task SMDPGrid-v0 --instance 1", "--instance applies only to our tasks"),
        ("bench --task mine=SMDP/markets-1-v0", "keeps its own name"),
    ],
)
def test_refusals(refused, command, words):
    assert words in refused(*command.split())
    assert not Path("results").exists()


def test_a_function_may_have_the_name_of_a_task(smdp):
    assert smdp("solve", "smdp_gym:grid", "--json").json["value"] == pytest.approx(748.7955348)


def test_runs_are_trained_and_scored_on_the_instance(smdp):
    flags = ("--agent=q-learning", "--seeds=1", "--steps=2", "--instance=1")
    assert smdp("bench", f"--task=SMDP/{TASK}", *flags, "--json").json["instance"] == 1
    results = read_results(Path("results"))
    last = results.runs[0].checkpoints[-1]
    assert results.settings.tasks[TASK].optimal == pytest.approx(optimum(1))
    assert last.value + last.regret == pytest.approx(optimum(1))

    assert "on instance 1" in smdp("bench", f"--task={TASK}", *flags).out


def test_a_folder_never_mixes_instances():
    bench("zero", 0)
    bench("one", 1)
    with pytest.raises(InputError, match="instance 1, not 0"):
        bench("one", 0, [TASK, "rare-10-v0"])
    shutil.copytree("one/runs", "zero/runs", dirs_exist_ok=True)
    with pytest.raises(InputError, match="was made on instance 1, not this folder's 0"):
        read_results(Path("zero"))


def test_a_folder_that_names_no_instance_takes_runs_of_instance_0_only():
    bench("old", 0)
    for path in Path("old").rglob("*.json"):
        record = json.loads(path.read_text())
        del record.get("source", record)["instance"]
        path.write_text(json.dumps(record))

    with pytest.raises(InputError, match="instance 0, not 1"):
        bench("old", 1, seeds=2)
    assert set(bench("old", 0, seeds=2)["seed"].to_pylist()) == {0, 1}


@pytest.mark.slow
def test_another_instance_is_never_set_beside_the_reference_results():
    # All chains of one length have the same optimum, so only the instance tells them apart.
    benchmark("chain-5-v0", "q-learning", seeds=1, out="one", instance=1)
    with pytest.warns(Notice, match="no reference results for instance 1"):
        table = report("one", reference=True)
    assert set(table["agent"].to_pylist()) == {"q-learning"}
    assert "instance 1, not the reported task" in Path("one/report.html").read_text("utf-8")
    with pytest.raises(InputError, match="has instance 1"):
        write_reference([Path("one")], Path("reference.json"))


@pytest.mark.parametrize("instance", [-1, 1.5, True, 10**9 + 1])
def test_an_instance_is_a_whole_number_that_a_folder_can_hold(instance):
    with pytest.raises(InputError, match="instance must be"):
        bench(None, instance)
