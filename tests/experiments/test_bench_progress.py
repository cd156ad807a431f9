"""A benchmark's bar moves while a run trains, and shows only in a terminal."""

from dataclasses import replace

import pytest
from terminal import interrupt_once_shown

from smdp_experiments.bench.running import campaign
from smdp_experiments.bench.running.agents import find_agent
from smdp_experiments.bench.running.progress import RunCounter
from smdp_experiments.bench.running.run import Job, perform

# It takes 400 steps, and then waits for ever.
STALLING_AGENT = """
import threading

class Agent:
    def __init__(self, arena, seed):
        self.envs = arena.make_vec(4)
    def learn(self, steps):
        self.envs.reset(seed=0)
        for _ in range(100):
            self.envs.step([1] * 4)
        threading.Event().wait()
    def predict(self, seen, deterministic=True):
        return [1] * len(seen)
"""


def test_a_run_counts_by_its_steps_until_it_ends(tmp_path):
    counter = RunCounter(tmp_path, 2, has_tallies=True)
    first = counter.tally_for("first", 1000)
    second = counter.tally_for("second", 10)
    first.mark(259)
    second.mark(5)
    assert counter.done() == pytest.approx(2.75)
    counter.end("first")
    assert counter.done() == pytest.approx(3.5)


def test_a_tally_changes_no_result(tmp_path):
    counter = RunCounter(tmp_path, 0, has_tallies=True)
    job = Job("routing-v0", find_agent("q-learning"), 0, (2048,), {})
    followed = perform(replace(job, tally=counter.tally_for("run", 2048)))
    assert counter.done() > 0.5
    assert followed.checkpoints[-1].online_regret == perform(job).checkpoints[-1].online_regret


def test_without_a_terminal_there_is_no_bar_and_no_tally(smdp, monkeypatch):
    tallies = []

    def run_here(jobs, _):
        tallies.extend(job.tally for job in jobs)
        yield from map(perform, jobs)

    monkeypatch.setattr(campaign, "run_locally", run_here)
    result = smdp("bench", "--task=routing-v0", "--agent=q-learning", "--seeds=1", "--steps=2")
    assert tallies == [None]
    assert "Benchmarking" not in result.err


@pytest.mark.slow
def test_a_terminal_shows_how_far_the_only_run_is(tmp_path):
    (tmp_path / "stalling.py").write_text(STALLING_AGENT)
    command = "bench --task routing-v0 --agent stalling:Agent --seeds 1 --steps 1000"
    assert interrupt_once_shown(command, b" 40%", tmp_path) == (b"", 130)
