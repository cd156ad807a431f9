from pathlib import Path

import pytest
from gymnasium_versions import CLIFF

from smdp_experiments.reports.text import with_flags
from smdp_gym.support import quote


@pytest.mark.parametrize("method", ["threshold", "lp"])
def test_solve(smdp, method):
    keywords = "--set=height=3", "--set=width=4", "--set=success=0.7", "--set=reward_seed=1"
    result = smdp("solve", "SMDPGrid-v0", "--horizon", 5, *keywords, "--method", method, "--json")
    assert result.json["value"] == pytest.approx(444.0455759222519)
    assert result.json["standard_value"] == pytest.approx(412.99865773673673)
    assert result.json["lookahead_value"] == pytest.approx(454.80421103543046)


def test_settings_tables_and_toy_text(smdp):
    assert "480.119" in smdp("solve", "SMDPGrid-v0", "--discount", 0.9).out
    assert "722.168" in smdp("solve", "SMDPGrid-v0", "--start", 55).out
    assert (
        "no horizon" in smdp("solve", "SMDPGrid-v0", "--horizon", "Inf", "--set", "discount=.5").out
    )
    assert "0.995062" in smdp("solve", "FrozenLake-v1").out


def test_identical_actions_get_a_notice(smdp):
    assert smdp("solve", "SMDPGrid-v0").err == ""
    assert "free second draw" in smdp("solve", "SMDPGrid-v0", "--set", "success=0.25").err


@pytest.mark.parametrize(
    ("options", "value"),
    [
        ((), 748.7955348),
        (("--policy", "standard"), 663.9734180),
        (("--policy", "random", "--precision", 1), 516.6000298),
        (("--against", "standard"), 748.7955348 - 663.9734180),
    ],
)
def test_simulate(smdp, options, value):
    result = smdp("simulate", "SMDPGrid-v0", *options, "--json").json
    assert result["value"] == pytest.approx(value)
    assert abs(result["mean"] - value) < 4 * result["stderr"]


def test_paper(smdp):
    result = smdp("paper", "--json").json
    assert (result["least_gain"], result["most_gain"]) == pytest.approx((71.67, 102.68), abs=0.005)
    assert Path(result["plot"]).read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_compare_saves_an_agent_that_scores_the_same_again(smdp):
    problem = ("SMDPGrid-v0", "--horizon", 2, "--episodes", 100, "--json")
    result = smdp("compare", *problem, "--steps", 8192, "--save", "agent.zip").json
    assert (result["random"]["score"], result["optimal"]["score"]) == pytest.approx((0, 1))
    assert (
        smdp("simulate", *problem, "--policy", "agent.zip").json["value"] == result["ppo"]["value"]
    )
    assert Path(result["plot"]).is_file()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("solve nothing", "'nothing' is neither a file nor"),
        ("solve SMDPGrid-v0 --horizon 0", "horizon must be"),
        ("solve SMDPGrid-v0 --start 100", "unknown state '100'"),
        ("solve SMDPGrid-v0 --set hight=3", "no keyword 'hight'"),
        ("solve SMDPGrid-v0 --set height", "KEY=VALUE"),
        ("solve SMDPGrid-v0 --set height=1000000000", "too large"),
        ("solve SMDPGrid-v0 --method guess", "--method"),
        (f"solve {CLIFF}", "give --horizon"),
        ("solve CartPole-v1", "no transition table"),
        ("simulate SMDPGrid-v0 --policy best", "'best' is not optimal"),
        (f"simulate SMDPGrid-v0 --policy {__file__}", "say which policy"),
        (f"simulate SMDPGrid-v0 --policy {Path(__file__).parents[2] / 'LICENSE'}", "not a saved"),
        ("simulate SMDPGrid-v0 --record episodes.doc", "must end in .csv"),
        ("simulate SMDPGrid-v0 --set observation=pixels", "'pixels'"),
        ("paper --plot figure.doc", "must end in .png"),
        ("frobnicate", "No such command"),
    ],
)
def test_errors_are_one_line(refused, arguments, message):
    assert message in refused(*arguments.split())


def test_a_missing_extra_says_what_to_install(refused, monkeypatch):
    monkeypatch.setattr("smdp_experiments.support.extras.find_spec", lambda name: None)
    assert 'pip install ".[rl]"' in refused("compare", "SMDPGrid-v0")


@pytest.mark.slow
def test_q_learning_is_compared_without_the_extra(smdp, refused, monkeypatch, tmp_path):
    monkeypatch.setattr("smdp_experiments.support.extras.find_spec", lambda name: None)
    command = ("compare", "SMDPRouting-v0", "--learner", "q-learning", "--plot", tmp_path / "a.png")
    result = smdp(*command, "--steps", 20_000, "--episodes", 100, "--json").json
    assert result["q-learning"]["value"] == result["curve"][-1]["value"]
    assert result["q-learning"]["score"] > 0.9
    assert (result["steps"], len(result["curve"])) == (20_032, 26)
    assert "are for --learner ppo" in refused(*command, "--one-hot")
    assert "needs the default observation" in refused(*command, "--set", "observation=features")


@pytest.mark.parametrize(
    ("message", "shown"),
    [
        ("give a horizon=", "give a --horizon"),
        ("it's endless (horizon=None), isn't it", "it's endless (--horizon inf), isn't it"),
        ('say decimal="." or decimal=","', "say --decimal . or --decimal ,"),
        ("method='threshold' or heuristic=True.", "--method threshold or --heuristic."),
        ('say order="listed"; or two_way=False', "say --set order=listed; or --set two_way=False"),
        ('columns={"state": 1, "a.b": "HEADING"}', "--column state=1 --column a.b=HEADING"),
        ("'a start= b' or \"it's sheet= \": start=", "'a start= b' or \"it's sheet= \": --start"),
        (quote("a start= " * 20), quote("a start= " * 20)),
        ("horizon=5.csv: a/start= b", "horizon=5.csv: a/start= b"),
    ],
)
def test_keywords_become_flags_outside_users_text(message, shown):
    assert with_flags(message) == shown
