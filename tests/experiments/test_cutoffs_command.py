import csv
import json
from pathlib import Path

import numpy as np
import pytest
from browser import drive
from matplotlib.figure import Figure

import planners
from smdp_experiments.reports.plan.figures import draw_values, rule_panel
from smdp_gym import Distribution, Model
from smdp_gym.model.stage import Stage

pytestmark = pytest.mark.filterwarnings("ignore:.* use one Distribution")

EXITS = "SMDPRouting-v0", "--set", "roads=three-exits"
LABELS = ["end", "</script><img src=x onerror=alert(1)>", '$x^$ & "q"', "<!--\x1b=1+1"]
# Fills in the form as a person would, and leaves what it saw in the document.
DRIVER = """<script>
const seen = QUESTIONS.map(([epoch, state, move, amount]) => {
  for (const [id, key, value] of [["epoch", "value", epoch], ["state", "selectedIndex", state],
      ["move", "selectedIndex", move], ["amount", "value", amount]]) {
    element(id)[key] = value;
    element(id).dispatchEvent(new Event("input", {bubbles: true}));
  }
  return element("verdict").textContent;
});
const labels = [...element("state").options].map(option => option.textContent);
const counts = [document.images.length, element("rows").rows.length];
document.body.innerHTML = "<pre id=seen></pre>";
element("seen").textContent = JSON.stringify([seen, labels, counts]);
</script>"""


def trading(sign=1, looks=("<b>a", "b")):
    prices = sign * Distribution(np.random.default_rng(0).lognormal(4, 0.3, 30))

    def actions(state):
        below = LABELS[LABELS.index(state) - 1]
        offers = {name: [(below, 1, prices * (1 + k / 9))] for k, name in enumerate(looks)}
        return {} if state == "end" else {**offers, "wait": [(state, 1, 0)]}

    unfilled = dict.fromkeys(LABELS[1:], min(sign, 0) * 500)
    return Model.from_function(
        actions, horizon=5, states=LABELS, start=LABELS[3], terminal_rewards=unfilled
    )


@pytest.mark.slow
@pytest.mark.parametrize("sign", [1, -1])
def test_the_page_answers_as_the_plan_does(sign, smdp, tmp_path):
    plan, page = planners.solve(trading(sign)), tmp_path / "rule.html"
    Path("<").mkdir()  # The title is the name of the file, which has a slash.
    plan.model.save(f"{LABELS[1]}.smdp")
    assert smdp("solve", f"{LABELS[1]}.smdp", "--page", page).status == 0
    questions, expected = [[0, 1, 0, "1,000"], [5, 1, 0, "1"], [0, 0, 0, "1"]], ["", "", ""]
    for epoch, *move, cutoff in map(dict.values, plan.cutoffs().to_pylist()):
        for reward in (cutoff + 3, cutoff, cutoff - 1e-13, cutoff - 1e-11, cutoff - 3):
            questions.append(
                [epoch, LABELS.index(move[0]), int(move[1] == "b"), repr(sign * reward)]
            )
            expected.append("Accept" if plan.accepts(*move, reward, epoch) else "Reject")
    driver = DRIVER.replace("QUESTIONS", json.dumps(questions))
    seen, labels, counts = drive(page, driver)
    assert seen == expected
    assert labels == [*LABELS[:3], "<!--\\x1b=1+1"]
    assert counts == [1, 30]


def test_costs_are_answered_in_costs(smdp):
    assert smdp("solve", *EXITS, "--cutoffs", "c.csv", "--save", "m.smdp").status == 0
    with open("c.csv", newline="") as file:
        rows = [(float(row["cutoff"]), float(row["highest_cost"])) for row in csv.DictReader(file)]
    assert np.allclose(rows, [(-10.7, 10.7), (-17, 17)])
    for cost, accepts in (("10,7", True), ("10.7000001", False)):
        result = smdp("explain", "m.smdp", "--action", "Exit 1", "--offer", cost, "--json").json
        assert (result["accepts"], result["cutoff"]) == (accepts, pytest.approx(-10.7))
        assert result["lines"][-1].endswith("costs 10.7 or less.")


def test_unclear_requests_are_refused(refused):
    assert "with --action" in refused("explain", *EXITS, "--offer", 3)
    assert "with --next-state" in refused("explain", "SMDPInvestment-v0", "--offer", 3)
    assert "give its amount" in refused("explain", *EXITS, "--action", "Exit 1")
    assert "finite" in refused("explain", *EXITS, "--offer", "nan")
    assert "has none" in refused("solve", *EXITS, "--max-density", 1, "--page", "a.html")
    assert "both name" in refused("solve", *EXITS, "--rule", "a.csv", "--cutoffs", "./a.csv")


def test_the_limits_reach_the_solvers(smdp):
    endless = "solve", "SMDPGrid-v0", "--horizon", "inf", "--discount", 0.99, "--json"
    assert "stopped at --max-iterations 1," in smdp(*endless, "--max-iterations", 1).err
    assert 1e-6 < smdp(*endless, "--tolerance", 1000).json["error_bound"] <= 1000


def test_no_distribution_is_listed(smdp, monkeypatch):
    one, two = trading(looks=["a"]), trading()
    one.save("one.smdp")
    two.save("two.smdp")
    ahead = [planners.solve_lookahead(model).value for model in (one, two)]
    assert smdp("solve", "two.smdp", "--json").json["lookahead_value"] == pytest.approx(ahead[1])
    monkeypatch.setattr(Stage, "_expanded", None)
    monkeypatch.setattr("smdp_experiments.workflows.solve._MOST_LISTED", 10)
    assert smdp("solve", "one.smdp", "--json").json["lookahead_value"] == pytest.approx(ahead[0])
    result = smdp("solve", "two.smdp", "--json", "--cutoffs", "c.xlsx", "--plot", "p.png")
    assert result.json["lookahead_value"] is None
    assert "left blank" in result.err
    assert smdp("explain", "one.smdp", "--offer", 500, "--json").json["accepts"]


def test_a_lookahead_that_earns_for_ever_is_left_blank(smdp):
    # A round earns 0.75 on average for one who sees both draws, and -0.75 for one who does not.
    rows = [("a", "x", "b", 0.5, 1), ("a", "x", "b", 0.5, -1)]
    rows += [("a", "y", "b", 0.5, 4), ("a", "y", "b", 0.5, -4)]
    rows += [("b", "again", "a", 1, -1.25), ("b", "stop", "end", 1, 0)]
    Model.from_outcomes(rows, None, start="a").save("m.smdp")
    result = smdp("solve", "m.smdp", "--tolerance", 1e-9, "--json")
    assert (result.json["value"], result.json["lookahead_value"]) == (pytest.approx(0.5), None)
    assert "left blank" in result.err


def test_rounding_is_not_drawn(monkeypatch, tmp_path):
    rows = [(s, "x", s, p, r) for s in "ab" for p, r in ((0.3, 0.1), (0.7, 0.2))]
    model = Model.from_outcomes([*rows, *((s, "y", s, 1, 0.1) for s in "ab")], 30)
    plan, standard, figures = planners.solve(model), planners.solve_standard(model), []
    standard = planners.Plan(model, standard.values * (1 - 1e-15), 0, standard.policy)
    monkeypatch.setattr(Figure, "savefig", lambda figure, *_, **__: figures.append(figure))
    draw_values(tmp_path / "p.png", "", plan, standard, rule_panel("", model))
    rule, _, gain = figures[0].axes
    assert not any(bar.get_width() for bar in gain.patches)
    assert np.ptp(rule.get_ylim()) > 0.01
