from pathlib import Path

import pytest
import typer
from gymnasium_versions import CLIFF

from smdp_experiments.cli.app import app
from smdp_experiments.cli.flags import spelling_of
from smdp_gym.support import advice, argument, option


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


def spelling_for(*words):
    return spelling_of(typer.main.get_group(app).commands[words[0]], words)


@pytest.mark.parametrize(
    ("command", "message", "shown"),
    [
        ("solve", "give a " + option("horizon"), "give a --horizon"),
        ("solve", "endless (" + option("horizon", None) + ")", "endless (--horizon inf)"),
        ("solve", option("decimal", ","), "--decimal ,"),
        ("solve", option("method", "threshold"), "--method threshold"),
        ("solve", option("heuristic", True), "--heuristic"),
        ("solve", option("order", "listed"), "--set order=listed"),
        ("solve", option("two_way", False), "--set two_way=False"),
        ("solve", option("columns", {"state": 1, "a.b": "A"}), "--column state=1 --column a.b=A"),
        ("solve", option("wait") + " or " + option("levels", 20), "--set wait= or levels=20"),
        ("offers", option("wait") + " or " + option("levels", 20), "--wait or --levels 20"),
        ("offers", option("skip_rows", [7, 12]), "--skip-rows 7,12"),
        ("paper", option("horizon", None), "--set horizon=inf"),
        ("solve", "slow" + advice(": try " + option("group_size", 2)), "slow: try --group-size 2"),
        ("simulate", "slow" + advice(": try " + option("group_size", 2)), "slow"),
        ("solve --max-iterations=0", argument("max_iterations"), "--max-iterations"),
        ("solve --set discount=2", argument("discount"), "discount"),
        (
            "solve",
            "'a start= b' horizon=5.csv: " + option("start"),
            "'a start= b' horizon=5.csv: --start",
        ),
    ],
)
def test_a_command_spells_options_as_its_own_flags(command, message, shown):
    assert message.spelled(spelling_for(*command.split())) == shown
