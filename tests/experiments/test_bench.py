import json
import re
import subprocess
import sys
import time
from pathlib import Path

import psutil
import pytest
from distributed import Client, LocalCluster
from manual import ROOT, blocks

from smdp_experiments.bench.running import campaign, workers
from smdp_experiments.bench.running.agents import find_agent
from smdp_experiments.bench.running.run import Job, perform

SMALL = ("--task", "routing-v0", "--steps", 3000, "--workers", 1)

AGENTS = """
import os, pathlib, time
import numpy as np

class Agent:
    def __init__(self, answer, learn=None):
        self.predict = lambda batch, deterministic: (answer(batch), None)
        self.learn = learn or (lambda steps: None)

def accept(batch):
    return np.ones(len(batch), int)

def chatty(arena, seed):
    print("noise")
    return Agent(accept)

def crashes(arena, seed):
    return Agent(accept, lambda steps: 1 / 0)

def dies(arena, seed):
    os._exit(7)

def spawns(arena, seed):
    import multiprocessing
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        assert pool.apply_async(abs, (-1,)).get(60) == 1
    return chatty(arena, seed)

def nothing(arena, seed):
    return None

def sevens(arena, seed):
    return Agent(lambda batch: 7 * accept(batch))

def nans(arena, seed):
    return Agent(lambda batch: np.nan * accept(batch))

def words(arena, seed):
    return Agent(lambda batch: ["yes"] * len(batch))

def too_few(arena, seed):
    return Agent(lambda batch: accept(batch)[1:])

def early(arena, seed):
    env = arena.make_vec(1000)
    env.step(np.ones(1000, int))

def stock(arena, seed):
    from stable_baselines3 import PPO
    return PPO("MlpPolicy", arena.make_env(), gamma=1, seed=seed, n_steps=64)

def greedy(arena, seed):
    env, taken = arena.make_env(), []
    def learn(steps):
        try:
            while True:
                try:
                    env.reset(), env.step(1), taken.append(1)
                except Exception:
                    pass
        finally:
            pathlib.Path("taken").write_text(str(len(taken)))
    return Agent(accept, learn)

def fragile(arena, seed):
    # Seed 2 waits while the file "hold" is there, and kills its worker once if "kill" is.
    from smdp_experiments.bench.running.agents import make_baseline
    here = pathlib.Path(__file__).parent
    while seed == 2 and (here / "hold").exists():
        time.sleep(0.05)
    if seed == 2 and (here / "kill").exists():
        (here / "kill").unlink()
        os.kill(os.getppid(), 9), time.sleep(60)
    return make_baseline("q-learning", arena, seed)
"""


@pytest.fixture(autouse=True)
def agents(tmp_path, monkeypatch):
    (tmp_path / "mine.py").write_text(AGENTS)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    yield
    for name in ("mine", "my_agent"):
        sys.modules.pop(name, None)


def contents(folder):
    files = sorted(path for path in Path(folder).rglob("*") if path.is_file())
    return {path.name: re.sub(r'"seconds":[^,}]+', "", path.read_text()) for path in files}


def once(agent, steps=(100,)):
    return perform(Job("routing-v0", find_agent(agent), 0, steps, {}))


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


@pytest.mark.slow
def test_the_example_agent_is_short_and_learns(smdp, no_workers):
    (example,) = (block for block in blocks(ROOT / "docs/tutorials/researcher.md") if block.file)
    assert len(example.text.splitlines()) < 40
    Path(example.file).write_text(example.text)
    result = smdp("bench", *SMALL, "--agent", "my_agent:make_agent", "--seeds", 2, "--json")
    assert result.status == 0
    row = result.json["standings"][0]
    assert (row["task"], row["runs"], row["steps"]) == ("routing-v0", 2, 3000)
    assert 0.7 < row["score"] <= 1
    settings = json.loads(Path("results/settings.json").read_text())
    assert row["regret"] == pytest.approx(settings["tasks"]["routing-v0"]["optimal"] - row["value"])
    assert {"numpy", "gymnasium", "smdp-gym"} <= set(settings["libraries"])


@pytest.mark.slow
@pytest.mark.parametrize(("agent", "steps"), [("ppo", 9000), ("dqn", 4000), ("model-based", 3000)])
def test_the_same_seed_gives_the_same_run(agent, steps):
    jobs = [Job("noisy-grid-v0", find_agent(agent), seed, (steps,), {}) for seed in (0, 0, 1)]
    one, again, other = (
        [point.model_dump(exclude={"seconds"}) for point in perform(job).checkpoints]
        for job in jobs
    )
    assert one == again != other


def test_a_stable_baselines_agent_fits_as_it_is():
    run = once("mine:stock", (10, 200))
    assert run.error is None
    assert run.checkpoints[0].value != run.checkpoints[1].value


def test_an_agent_cannot_overspend():
    assert once("mine:greedy", (10, 100)).error is None
    assert Path("taken").read_text() == "100"


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("nothing", "make_agent must return an agent with learn and predict, not None"),
        ("sevens", "the policy gave 7.0 for observation"),
        ("nans", "the policy gave nan"),
        ("words", "must give one number for each"),
        ("too_few", "must give one number for each"),
        ("early", "train in learn"),
    ],
)
def test_nonsense_gets_a_clear_error(name, message):
    assert message in once(f"mine:{name}").error


@pytest.mark.slow
def test_a_crash_is_recorded_and_the_others_go_on(smdp):
    names = [f"--agent={name}=mine:{name}" for name in ("crashes", "dies", "spawns")]
    result = smdp("bench", *SMALL, *names, "--seeds", 1, "--json")
    assert result.status == 1
    rows = {row["agent"]: (row["runs"], row["failed"]) for row in result.json["standings"]}
    assert rows == {"crashes": (0, 1), "dies": (0, 1), "spawns": (1, 0)}
    assert "ZeroDivisionError" in result.err
    assert "died with exit code 7" in result.err
    assert "2 of 3 runs failed" in result.err


@pytest.mark.slow
def test_an_agent_that_only_failed_can_be_mended_but_no_other(smdp, refused, no_workers):
    command = ("bench", *SMALL, "--agent", "mine:crashes", "--seeds", 1)
    assert smdp(*command).status == 1
    Path("mine.py").write_text(AGENTS.replace("1 / 0", "None"))
    assert smdp(*command).status == 0
    more = "--seeds", 2, "--task", "admissions-v0"
    assert "1 of 4 runs are finished already" in smdp(*command, *more).err
    assert "2 seeds, not 1" in refused(*command)
    command, before = (*command, *more), contents("results")
    assert "'routing-v0' has changed" in refused(*command, "--steps", 600)
    assert "'admissions-v0' is in only one" in refused(*command[:-2])
    Path("mine.py").write_text(AGENTS)
    assert "'mine:crashes' has changed" in refused(*command)
    assert contents("results") == before


@pytest.mark.slow
def test_an_agent_can_be_added_but_not_dropped(smdp, refused, no_workers):
    command, other = ("bench", *SMALL, "--seeds", 1), ("--agent", "q-learning")
    assert smdp(*command, "--agent", "mine.py:chatty").status == 0
    assert "'mine.py:chatty' is in only one" in refused(*command, *other)
    assert "1 of 2 runs are finished" in smdp(*command, "--agent", "mine.py:chatty", *other).err


def test_bad_requests(refused):
    assert "unknown task 'grid'; choose quick, all, hard" in refused("bench", "--task", "grid")
    assert "unknown agent 'sac'; choose ppo" in refused("bench", "--agent", "sac")
    assert "no module absent" in refused("bench", "--agent", "absent:make")
    assert "has no attribute 'make'" in refused("bench", "--agent", "mine:make")
    assert "two agents are named 'a'" in refused("bench", "--agent=a=ppo", "--agent=a=dqn")
    assert "holds other files" in refused("bench", *SMALL, "--agent", "q-learning", "--out", ".")
    assert "does not go with" in refused("bench", *SMALL, "--scheduler", "tcp://127.0.0.1:1")
    assert not Path("results").exists()


FRAGILE = "bench", "--task=routing-v0", "--steps=900", "--seeds=4", "--agent=mine:fragile"


@pytest.fixture
def undisturbed(smdp, no_workers, monkeypatch):
    """What FRAGILE writes if nothing goes wrong. Later runs have workers again."""
    assert smdp(*FRAGILE, "--out", "whole").status == 0
    monkeypatch.setattr(campaign, "run_locally", workers.run_locally)
    return contents("whole")


@pytest.mark.slow
def test_a_killed_benchmark_resumes_to_the_same_results(smdp, undisturbed):
    Path("hold").touch()
    command = [sys.executable, "-m", "smdp_experiments", *FRAGILE, "--workers", "1"]
    with subprocess.Popen(command, stderr=subprocess.DEVNULL) as process:
        try:
            wait_for(lambda: len(list(Path("results").glob("runs/*.json"))) == 2)
            children = psutil.Process(process.pid).children(recursive=True)
        finally:
            process.kill()

    def ended(worker):
        try:
            return worker.status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    assert children
    wait_for(lambda: all(map(ended, children)))
    Path("hold").unlink()
    Path("results/runs/.0123456789abcdef.part").write_text('{"half": ')
    result = smdp(*FRAGILE, "--workers", 2)
    assert "2 of 4 runs are finished already" in result.err
    assert contents("results") == undisturbed


@pytest.mark.slow
def test_a_cluster_that_loses_a_worker_gives_the_same_results(smdp, undisturbed):
    Path("kill").touch()
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with LocalCluster(n_workers=1, **options) as cluster, Client(cluster) as client:
        before = set(client.nthreads())
        assert smdp(*FRAGILE, "--scheduler", cluster.scheduler_address).status == 0
        assert len(before - set(client.nthreads())) == 1
    assert contents("results") == undisturbed
