import json
import subprocess
import sys
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from gymnasium_versions import CLIFF

import smdp_gym
from smdp_experiments import benchmark, report
from smdp_experiments.bench.results.folder import read_results

TABLE = """state,action,next_state,probability,reward
here,first,done,0.5,10
here,first,done,0.5,2
here,second,done,1,{}
"""
MODULE = """
import numpy as np, smdp_gym

def make_model():
    return smdp_gym.routing("three-exits")

class Accepts:
    def learn(self, steps): pass
    def predict(self, seen, deterministic): return np.ones(len(seen), int), None

def on_features(arena, seed):
    assert arena.make_env().reset()[0].dtype == np.float32
    return Accepts()
"""
SMALL = "--seeds", 1, "--steps", 300, "--workers", 1


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    Path("gamble.csv").write_text(TABLE.format(5))
    Path("my_things.py").write_text(MODULE)
    yield
    sys.modules.pop("my_things", None)


@pytest.mark.slow
def test_a_file_an_id_and_a_function_are_tasks_on_any_encoding(smdp, no_workers):
    tasks = "gamble.csv", "lake=FrozenLake-v1", "my_things:make_model"
    options = "--agent", "my_things:on_features", "--observation", "features", "--horizon", 100
    smdp("bench", *(part for task in tasks for part in ("--task", task)), *options, *SMALL)
    results = read_results(Path("results"))
    optimal = {name: task.optimal for name, task in results.settings.tasks.items()}
    known = {"gamble.csv": 7.5, "lake": 0.9950615138300624, "my_things:make_model": -10.35}
    assert optimal == pytest.approx(known)
    values = {run.task: run.checkpoints[-1].value for run in results.runs}
    assert values == pytest.approx({"gamble.csv": 6, "lake": 0, "my_things:make_model": -20})


def test_runs_on_a_file_that_has_changed_are_not_reused(smdp, no_workers):
    command = "bench", "--task", "gamble.csv", "--horizon", 1, "--agent", "optimistic", *SMALL
    smdp(*command)
    Path("gamble.csv").write_text(TABLE.format(5).replace("0.5,10", "0.50,10.0"))
    assert "1 of 1 runs are finished already" in smdp(*command).err
    # The optimal, standard and random values stay as they are.
    Path("gamble.csv").write_text(TABLE.format(5).replace("here", "there"))
    result = smdp(*command)
    assert result.status != 0
    assert "gamble.csv" in result.err.splitlines()[-1]


@pytest.mark.parametrize(
    ("tasks", "horizon", "message"),
    [
        (["nowhere.csv"], None, "unknown task 'nowhere.csv'"),
        (["routing-v0"], 5, "only to tasks of your own"),
        (["hard=gamble.csv"], 1, "cannot be named 'hard'"),
        (["a=SMDPGrid-v0", "a=SMDPRouting-v0"], None, "two tasks are named 'a'"),
        ([smdp_gym.offers([1, 2], 3, wait=1)], None, "no horizon and no discount"),
        ([7], None, "a task is a name"),
    ],
)
def test_bad_tasks(tasks, horizon, message):
    with pytest.raises(smdp_gym.InputError, match=message):
        benchmark(tasks, horizon=horizon)


@pytest.mark.slow
def test_python_gets_a_row_for_each_checkpoint_and_hears_of_failures():
    def accepts(arena, seed):
        class Agent:
            def learn(self, steps):
                pass

            def predict(self, seen, deterministic):
                return np.ones(len(seen), int), None

        return Agent()

    tasks = {"exits": gym.make("SMDP-v0", model=smdp_gym.routing("three-exits"))}
    agents = {"all": accepts, "broken": lambda arena, seed: 1 / 0}
    with pytest.warns(smdp_gym.Notice, match="1 of 2 runs failed"):
        *good, bad = benchmark(tasks, agents, seeds=1, steps=300, workers=1, out="runs").to_pylist()
    assert [row["steps"] for row in good] == [3, 10, 20, 30, 60, 100, 150, 200, 250, 300]
    assert good[-1]["gain_share"] == pytest.approx((-20 + 17) / (-10.35 + 17))
    assert (bad["agent"], bad["value"]) == ("broken", None)
    assert bad["error"].startswith("ZeroDivisionError")
    assert report("runs").to_pylist()[0]["value"] == pytest.approx(-20)
    assert "exits" in Path("runs/report.html").read_text()


@pytest.mark.slow
def test_a_script_needs_no_guard_and_its_task_no_horizon():
    Path("script.py").write_text(
        "import json, smdp_experiments, smdp_gym\n"
        "model = smdp_gym.grid(2, 2, None, discount=0.5)\n"
        "runs = smdp_experiments.benchmark(model, 'optimistic', seeds=1, steps=9000, out='runs')\n"
        "print(json.dumps(runs.to_pylist()[-1]))\n"
    )
    last = json.loads(subprocess.check_output([sys.executable, "script.py"], text=True))
    assert (last["task"], last["steps"]) == ("task 1", 9000)
    assert last["score"] > 0.9
    assert report("runs")["runs"].to_pylist() == [1, 1]


def test_a_task_keeps_the_hash_by_which_earlier_releases_resume(no_workers):
    tasks = {"listed": smdp_gym.routing(), "shared": smdp_gym.offers([1, 2, 5], 2, 4)}
    benchmark(tasks, "optimistic", seeds=1, steps=3, out="runs")
    recorded = json.loads(Path("runs/settings.json").read_text())["tasks"].values()
    assert [task["sha256"][:16] for task in recorded] == ["613bddd9609dc4be", "b1a0afada89eb52e"]


def test_an_error_names_keywords_in_python_and_flags_in_the_command(refused):
    Path("taken").mkdir()
    Path("taken/notes.txt").write_text("mine")
    with pytest.raises(smdp_gym.InputError, match="choose another out=$"):
        benchmark("routing-v0", "q-learning", out="taken")
    assert refused("bench", "--agent", "q-learning", "--out", "taken").endswith("another --out")
    with pytest.raises(smdp_gym.InputError, match="give horizon="):
        benchmark(CLIFF, "q-learning")
    assert "give --horizon" in refused("bench", "--task", CLIFF)
    assert "--max-density cannot be" in refused("solve", "SMDPGrid-v0", "--max-density=-1")
    Path("odd.csv").write_text("town,action,next_state,reward\na,b,c,1\n")
    assert "The benchmark has no such option" in refused("bench", "--task", "odd.csv")
    Path("shop.py").write_text("def shop(size): ...")
    with pytest.raises(smdp_gym.InputError, match="a value for size: give it a default$"):
        benchmark("shop.py:shop")
    assert refused("solve", "shop.py:shop").endswith("or add --set size=VALUE")
