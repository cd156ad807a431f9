"""How the benchmark reads an agent that trains behind wrappers, and how it says so."""

import json
import shutil
from pathlib import Path

import gymnasium as gym
import pytest
from foreign import (
    Above,
    Forwarding,
    Holding,
    Shifting,
    applies_its_wrapper,
    behind_a_foreign_wrapper,
    shifted,
)

import smdp_experiments
from smdp_experiments.bench.results.folder import prepare_folder, read_results, write_run
from smdp_experiments.bench.running import campaign
from smdp_experiments.bench.running.agents import AgentSpec
from smdp_experiments.bench.running.run import Job, perform
from smdp_gym import Notice

FIXTURES = Path(__file__).parents[1] / "fixtures"
WORTH = pytest.approx(36.814, abs=1e-3)


def once(make_agent, steps=(5,)):
    agent = AgentSpec("agent", {"observation": "features"}, lambda: make_agent)
    return perform(Job("admissions-v0", agent, 0, steps, {}))


@pytest.mark.slow
@pytest.mark.parametrize("wrap", [Shifting, Forwarding, lambda env: shifted(Holding(env))])
def test_a_foreign_environment_is_marked_or_if_declared_refused(wrap):
    def declares(arena, seed):
        return Above(env=(env := wrap(arena.make_env())), get_env=lambda: env)

    def steps(arena, seed):
        return Above(env=wrap(arena.make_env()))

    def holds(arena, seed):
        return Above(env=arena.make_env(), spare=wrap(arena.make_env()))

    assert "normalise inside the policy" in once(declares).error
    for run in (once(steps), once(holds)):
        assert run.checkpoints[-1].value == WORTH
        assert {"Shifting", "Forwarding", "Holding"} & set(run.unapplied)


def undoes_its_wrapper(arena, seed):
    return Above(env=gym.wrappers.TransformAction(arena.make_env(), lambda a: 1 - a, None))


def with_a_spare(least):
    def make(arena, seed):
        spare = gym.wrappers.RescaleObservation(arena.make_env(), 5, 6)
        return Above(least, shifted(arena.make_env()), spare=spare)

    return make


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "reading"),
    [
        (lambda arena, seed: Above(env=arena.make_env()), None),
        (lambda arena, seed: Above(env=Shifting(arena.make_env()), get_env=lambda: None), None),
        (lambda arena, seed: Above(-0.6, shifted(arena.make_env())), ["TransformObservation"]),
        (applies_its_wrapper, []),
        (undoes_its_wrapper, []),
        (with_a_spare(0.4), []),
        (with_a_spare(-0.6), ["TransformObservation"]),
    ],
)
@pytest.mark.filterwarnings("ignore::smdp_gym.Notice")  # So few episodes miss rare outcomes.
def test_the_better_reading_is_used_and_recorded(make, reading, monkeypatch):
    monkeypatch.setattr("smdp_experiments.bench.running.judging.FINAL_EPISODES", 30)
    run = once(make)
    assert run.error is None, run.traceback
    assert (run.checkpoints[-1].value, run.sampled) == (WORTH, False)
    assert (run.reading, run.unapplied) == (reading, [])


@pytest.mark.slow
@pytest.mark.parametrize(
    "wrap", [lambda env: env, lambda env: gym.wrappers.TransformObservation(env, abs, None)]
)
def test_the_training_wrappers_count_though_another_environment_is_stepped_last(wrap):
    def make(arena, seed):
        def learn(steps):
            for env, count in ((shifted(arena.make_env()), 90), (wrap(arena.make_env()), steps)):
                env.reset()
                for _ in range(count):
                    if env.step(0)[2]:
                        env.reset()

        vars(agent := Above(-0.6)).update(learn=learn)
        return agent

    run = once(make, (100,))
    assert run.error is None, run.traceback
    assert run.checkpoints[-1].value == WORTH


@pytest.mark.slow
def test_the_final_reading_holds_for_the_whole_curve():
    def make(arena, seed, declares=False):
        def learn(steps):
            env.reset()
            env.step(0), env.step(0)
            agent.least = -0.6

        agent = Above(spare=(env := shifted(arena.make_env())))
        vars(agent).update({"get_env": lambda: env} if declares else {}, learn=learn)
        return agent

    runs = once(make, (1, 5)), once(lambda *given: make(*given, declares=True), (1, 5))
    chosen, declared = ([point.value for point in run.checkpoints] for run in runs)
    assert chosen == declared
    assert chosen[0] < 30 < chosen[1]


@pytest.mark.slow
def test_a_notice_and_the_report_say_how_an_agent_was_scored(tmp_path, monkeypatch):
    monkeypatch.setattr(campaign, "run_locally", lambda jobs, _: (perform(job) for job in jobs))
    agents = {"foreign": behind_a_foreign_wrapper, "own": applies_its_wrapper}
    with pytest.warns(Notice) as notices:
        smdp_experiments.benchmark(
            "admissions-v0", agents, seeds=1, steps=2, observation="features", out=tmp_path
        )
    first, second = sorted(str(each.message) for each in notices)
    assert first.startswith("agent 'own' was taken to answer for the arena's own environment")
    assert second.startswith("for agent 'foreign', Shifting and any wrappers")
    notes = smdp_experiments.report(tmp_path)["note"].to_pylist()
    assert "was scored without Shifting, which could not be applied" in notes
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "* foreign was scored without Shifting" in page
    assert "* own was taken to answer for the arena" in page


def test_a_folder_of_version_2_takes_more_runs(tmp_path):
    folder = shutil.copytree(FIXTURES / "results-v2", tmp_path / "old")
    old = read_results(folder)
    assert prepare_folder(folder, old.settings.model_copy(update={"version": 3, "seeds": 3}))
    new = old.runs[0].model_copy(update={"version": 3, "seed": 2, "reading": []})
    write_run(folder, new)
    assert read_results(folder).runs == [*old.runs, new]
    assert json.loads((folder / "settings.json").read_text())["version"] == 3


def test_the_arenas_environments_derive_from_gymnasiums():
    bases = []

    def make(arena, seed):
        bases.extend(type(env).__base__ for env in (arena.make_env(), arena.make_vec(2)))
        return Above(env=arena.make_env())

    assert once(make).error is None
    assert bases == [gym.Env, gym.vector.VectorEnv]
