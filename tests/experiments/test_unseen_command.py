"""Unseen actions on the command line: never a cut-off on an amount."""

import csv
import json
from pathlib import Path

import pytest
from browser import drive

import planners
import smdp_gym
from smdp_gym import Distribution, Model, Unseen

EXITS = "SMDPRouting-v0", "--set", "roads=three-exits"
DRIVER = """<script>
const seen = [0, 1, 2].map(move => {
  for (const [id, key, value] of [["move", "selectedIndex", move], ["amount", "value", "100"]]) {
    element(id)[key] = value;
    element(id).dispatchEvent(new Event("input", {bubbles: true}));
  }
  return [element("verdict").textContent, element("amount").disabled];
});
const rows = [...element("rows").rows].map(row => [...row.cells].slice(2).map(c => c.textContent));
document.body.innerHTML = "<pre id=seen></pre>";
element("seen").textContent = JSON.stringify([seen, rows]);
</script>"""


def save_bets():
    choices = {
        "poor": Unseen([("won", 0.1, 100), ("lost", 0.9, 0)]),
        "shown": [("won", 1, Distribution([0, 60]))],
        "good": Unseen([("won", 0.5, 40), ("lost", 0.5, 0)]),
        "stop": [("lost", 1, 5)],
    }
    Model.from_function(lambda s: choices if s == "in" else {}, 1, start="in").save("bets.smdp")


@pytest.mark.slow
def test_the_page_and_the_files_say_take_or_pass(smdp, tmp_path):
    save_bets()
    files = "--page", "p.html", "--cutoffs", "c.csv", "--rule", "r.csv", "--plot", "p.png"
    assert "unseen, also with lookahead: poor, good." in smdp("solve", "bets.smdp", *files).out
    seen, rows = drive(tmp_path / "p.html", DRIVER)
    assert seen == [["Pass it", True], ["Accept", False], ["Take it", True]]
    assert rows == [
        ["poor", "(unseen)", "pass it"],
        ["shown", "won", "accept if it pays 20 or more"],
        ["good", "(unseen)", "take it"],
    ]
    for name, column, answers in (
        ("c.csv", "cutoff", ("inf", "-inf")),
        ("r.csv", "decision", ("reject", "accept")),
    ):
        rows = list(csv.DictReader(Path(name).read_text("utf-8-sig").splitlines()))
        for action, answer in zip(("poor", "good"), answers, strict=True):
            assert {row[column].lstrip("'") for row in rows if row["action"] == action} == {answer}


def test_an_offer_of_an_unseen_action_is_answered_whatever_its_amount(smdp):
    save_bets()
    for action, amount, word in (("poor", 100, "Pass"), ("good", 0, "Take")):
        result = smdp("explain", "bets.smdp", "--action", action, "--offer", amount, "--json").json
        assert result["lines"][-1].startswith(f"{word} {action}: it is unseen")
        assert (result["accepts"], result["next_state"]) == (word == "Take", None)
    assert smdp("explain", "bets.smdp", "--offer", 21, "--json").json["action"] == "shown"


@pytest.mark.parametrize(
    ("unseen", "value"),
    [("Exit 2", -13.5), ("Exit 1, Exit 2", -17), (json.dumps(["Exit 1"]), -10.7), ("", -10.35)],
)
def test_set_unseen(unseen, value, smdp):
    result = smdp("solve", *EXITS, "--set", f"unseen={unseen}", "--json").json
    assert result["value"] == pytest.approx(value)


def test_set_unseen_in_files_and_other_environments(smdp, refused):
    Path("log.csv").write_text("s,a,to,r,n\ns,1,e,0,9999\ns,1,e,10,9999\ns,2,e,4,9999\n")
    result = smdp("solve", "log.csv", "--set", "unseen=1", "--json").json
    assert [result["value"], result["held_out"]["value"]] == pytest.approx([5, 5], abs=0.2)
    Path("own.py").write_text(
        "import smdp_gym\ndef plain(): return smdp_gym.read_table('log.csv')\n"
        "def own(unseen): return plain().replace(discount=unseen, terminal_rewards=2)\n"
    )
    for name, value in (("plain", 5), ("own", 9)):
        assert smdp("solve", f"own.py:{name}", "--set", "unseen=1", "--json").json["value"] == value
    result = smdp("solve", "FrozenLake-v1", "--set", "unseen=0,1,2", "--json").json
    assert result["value"] == pytest.approx(0.7441902878292689)
    assert "'Exit 9'" in refused("solve", *EXITS, "--set", "unseen=Exit 9")


@pytest.mark.parametrize("unseen", ["", "a", "b", "c", "b,c", "a,b,c"])
def test_the_lookahead_value_is_that_of_the_planner(unseen, smdp):
    rows = [("s", a, "e", 1, Distribution([k, 9 - 2 * k])) for k, a in enumerate("abc")]
    (model := Model.from_outcomes(rows, 1)).save("m.smdp")
    expected = planners.solve_lookahead(model.replace(unseen=list(unseen[::2]))).value
    result = smdp("solve", "m.smdp", "--set", f"unseen={unseen}", "--json").json
    assert result["lookahead_value"] == pytest.approx(expected)


def test_a_grid_keeps_its_layout(smdp):
    smdp_gym.grid(2, 3, horizon=2).replace(unseen=["up"]).save("grid.smdp")
    assert smdp("solve", "grid.smdp", "--set", "unseen=", "--save", "shown.smdp").status == 0
    assert smdp_gym.load("shown.smdp") == smdp_gym.grid(2, 3, horizon=2)


@pytest.mark.slow
def test_a_benchmark_reports_a_wrong_decision_on_an_unseen_action(smdp):
    save_bets()
    Path("bets.py").write_text("import smdp_gym\nbets = lambda: smdp_gym.load('bets.smdp')\n")
    smdp("bench", "--task", "bets.py:bets", "--agent", "q-learning", "--steps", 2)
    smdp("report")
    assert "” unseen</td>" in Path("results/report.html").read_text("utf-8")


def test_showing_an_action_by_hiding_another_gives_a_notice(smdp):
    smdp_gym.grid(2, 3, horizon=2).replace(unseen=["up"]).save("grid.smdp")
    assert "so it shows 'up'" in smdp("solve", "grid.smdp", "--set", "unseen=left").err
    for unseen in ("", "up,left"):
        assert "it shows" not in smdp("solve", "grid.smdp", "--set", f"unseen={unseen}").err


def test_infinite_cutoffs_are_written_as_numbers(smdp):
    Path("t.csv").write_text("state,action,next_state,probability,reward\na,x,b,1,5\na,y,b,1,1\n")
    smdp("solve", "t.csv", "--set", "unseen=x", "--cutoffs", "c.csv")
    assert Path("c.csv").read_text().endswith(",-inf\n")
