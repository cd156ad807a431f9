import os
import shutil
import subprocess
import sys
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from PIL import Image, PngImagePlugin

import planners
from planners.evaluation.exact import cut_off_probability
from smdp_gym import Model, admissions, from_gymnasium, grid

HEADER = "state,action,next_state,probability,reward\n"
RESULTS = Path(__file__).parents[1] / "fixtures/results-v1"


def test_solve_gives_the_start_and_the_chance_of_being_cut_off(smdp):
    Path("t.csv").write_text(HEADER + "a,go,a,0.9,-1\na,go,home,0.1,-1\nb,go,home,1,-1\n")
    result = smdp("solve", "t.csv", "--horizon", 3, "--start", "a", "--discount", 0.5, "--json")
    assert list(result.json)[-4:] == ["method", "start", "n_start_states", "cut_off_probability"]
    assert result.json["start"] == "a"
    assert result.json["cut_off_probability"] == pytest.approx(0.9**3)
    assert "does not reach a terminal state" in result.err
    result = smdp("solve", "t.csv", "--horizon", 3)
    assert "Start: uniform over 2 states" in result.out
    assert "before a terminal state: 36.45%" in result.out
    assert result.err == "note: these states have no rows, so they end the episode: 'home'\n"
    assert smdp("solve", "SMDPGrid-v0", "--json").json["cut_off_probability"] is None


def test_the_chance_of_being_cut_off_agrees_with_the_density():
    lake = from_gymnasium(gym.make("FrozenLake-v1"), 12)
    plans = [planners.solve(lake), planners.solve_standard(lake), planners.solve(admissions())]
    for plan in [*plans, planners.solve_constrained(lake, 0.7)]:
        model = plan.model
        live = [model.state_index(row[0]) for row in model.outcomes(model.horizon - 1)]
        assert cut_off_probability(plan) == pytest.approx(plan.density()[-1, np.unique(live)].sum())
    assert cut_off_probability(planners.solve(Model.from_outcomes([(0, 0, 1, 1, 0)], 1))) == 0


def test_a_report_replaces_only_its_own_files(smdp, refused):
    shutil.copytree(RESULTS, "results", ignore=shutil.ignore_patterns("*.json"))
    shutil.copy(RESULTS / "settings.json", "results")  # Without runs there is nothing to draw.
    for theirs, options in ("offers.csv", ["--out", "offers.html"]), ("results/report.html", []):
        Path(theirs).write_text("mine")
        assert f"{theirs} would be replaced" in refused("report", *options)
        assert Path(theirs).read_text() == "mine"
    assert not Path("offers.html").exists()
    assert smdp("report", "--out", "results/report.html").status == 0
    assert smdp("report").status == 0


@pytest.mark.slow
def test_a_default_plot_replaces_only_our_own(smdp, refused):
    Path("output").mkdir()
    Image.new("RGB", (616, 506)).save("output/figure2.png")
    assert "smdp did not write it" in refused("paper")
    assert smdp("paper", "--plot", "output/figure2.png", "--set", "horizon=1").status == 0
    assert smdp("paper", "--set", "horizon=1").status == 0
    unsigned = PngImagePlugin.PngInfo()
    unsigned.add_text("Software", "Matplotlib version3.9.0, https://matplotlib.org/")
    Image.new("RGB", (616, 506)).save("output/figure2.png", pnginfo=unsigned, dpi=(110, 110))
    assert smdp("paper", "--set", "horizon=1").status == 0
    Path("output/learning-curve.png").write_text("mine")
    assert "smdp did not write it" in refused("compare", "SMDPGrid-v0")


def test_inputs_and_read_only_files_are_kept(refused):
    Path("r.csv").write_text("mine")
    for command, option in ("solve", "--rule"), ("simulate", "--record"):
        line = refused(command, "SMDPRouting-v0", "--set", "roads=r.csv", option, "./r.csv")
        assert "a file that the command reads" in line
    Path("r.csv").chmod(0o444)
    assert "r.csv: the file is read-only" in refused("solve", "SMDPGrid-v0", "--rule", "r.csv")
    with pytest.raises(PermissionError, match="read-only"):
        grid().save("r.csv")
    assert Path("r.csv").read_text() == "mine"


def test_a_closed_pipe_is_quiet():
    reader, writer = os.pipe()
    os.close(reader)
    buffered = {key: value for key, value in os.environ.items() if key != "PYTHONUNBUFFERED"}
    command = [sys.executable, "-m", "smdp_experiments", "--version"]
    done = subprocess.run(command, stdout=writer, stderr=subprocess.PIPE, env=buffered)
    os.close(writer)
    assert (done.returncode, done.stderr) == (1, b"")


@pytest.mark.sliced(every=5)
@pytest.mark.parametrize("text", ["95%", "0,95", "95,0 %", ",95", "0,950"])
def test_everyday_numbers(smdp, text):
    def solved(x):
        options = "--discount", x, "--set", f"success={x}", "--max-density", x
        return smdp("solve", "SMDPGrid-v0", "--horizon", 1, *options, "--json").json

    assert solved(text) == solved(0.95)


def test_commas_are_not_guessed_at(smdp, refused):
    for option in "--discount=", "--precision=", "--horizon=", "--set=success=":
        assert "1000 or 1.000" in refused("simulate", "SMDPGrid-v0", option + "1,000")
    Path("t.csv").write_text(HEADER + '"0,5",go,end,1,1\n50%,go,end,1,2\n')
    assert smdp("solve", "t.csv", "--start", "50%", "--json").json["value"] == 2
    assert smdp("solve", "t.csv", "--set", "start=0,5", "--json").json["value"] == 1
    assert "needs brackets" in smdp("solve", "t.csv", "--set", "terminal_rewards=1,2").err


def test_a_step_limit_is_the_horizon(smdp, refused):
    limited = "solve", "FrozenLake-v1", "--set", "max_episode_steps=10", "--json"
    assert smdp(*limited).json == smdp("solve", "FrozenLake-v1", "--horizon", 10, "--json").json
    assert "give only one" in refused(*limited, "--horizon", 5)


def test_another_packages_id(smdp, refused, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    Path("ponds.py").write_text(
        "import gymnasium\nprint('hello')\ngymnasium.register('Pond-v0', "
        "'gymnasium.envs.toy_text:FrozenLakeEnv', max_episode_steps=7)"
    )
    result = smdp("solve", "ponds:Pond-v0", "--json")
    del gym.registry["Pond-v0"]
    assert result.json == smdp("solve", "FrozenLake-v1", "--horizon", 7, "--json").json
    assert "No module named 'lakes'" in refused("solve", "lakes:Pond-v0")
