import csv
from pathlib import Path

import pytest

import planners
from smdp_gym import grid

SMALL = ("SMDPGrid-v0", "--set", "height=3", "--set", "width=3")
CASES = {
    "cap": (
        ("--horizon", 3, "--max-density", 0.13),
        lambda: planners.solve_constrained(grid(3, 3, 3), 0.13),
    ),
    "caps by state": (
        ("--horizon", 3, "--max-density", 0.2, "--max-density", "4=0.05"),
        lambda: planners.solve_constrained(grid(3, 3, 3), [0.2] * 4 + [0.05] + [0.2] * 4),
    ),
    "order": (("--best-order",), lambda: planners.solve(planners.best_order(grid(3, 3)))),
    "order and cap": (
        ("--horizon", 3, "--best-order", "--max-density", 0.13),
        lambda: planners.solve_constrained(planners.best_order(grid(3, 3, 3)), 0.13),
    ),
    "no horizon": (
        ("--horizon", "inf", "--discount", 0.9),
        lambda: planners.solve(grid(3, 3, None, discount=0.9)),
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_solve_rule_plot_and_explain_agree_with_the_planner(smdp, name):
    flags, expected = CASES[name][0], CASES[name][1]()
    result = smdp("solve", *SMALL, *flags, "--rule", "rule.csv", "--plot", "plot.png", "--json")
    assert result.json["value"] == pytest.approx(expected.value)
    assert Path("plot.png").read_bytes().startswith(b"\x89PNG")
    with open("rule.csv", newline="") as file:
        decisions = {row["decision"] for row in csv.DictReader(file)}
    assert ("randomise" in decisions) == ("cap" in name)
    assert f"{expected.value:.6g}" in smdp("solve", *SMALL, *flags).out
    lines = smdp("explain", *SMALL, *flags, "--state", 4, "--json").json["lines"]
    assert f"worth {expected.values[0, 4]:.6g}" in lines[0]
    order = dict.fromkeys(action for state, action, *_ in expected.model.outcomes() if state == 4)
    assert [line.partition(":")[0] for line in lines[1:6]] == list(order)


@pytest.mark.slow
def test_json_is_all_that_a_new_process_prints(python):
    code = """
        from smdp_experiments.cli import main
        main("solve SMDPGrid-v0 --set height=3 --set width=3 --max-density 0.15 --json".split())
    """
    (line,) = python(code).splitlines()
    assert '"highest_prices": [{"epoch": ' in line


def test_bad_goals(refused):
    assert "can earn for ever" in refused("solve", *SMALL, "--horizon", "inf")
    assert "cannot be negative" in refused("solve", *SMALL, "--max-density", -1)
    assert "needs CAP or STATE=CAP, not 'few'" in refused("solve", *SMALL, "--max-density", "few")
    assert "lowest that can be met is 0.111112" in refused("solve", *SMALL, "--max-density", 0.1)
    endless = ("--horizon", "inf", "--discount", 0.9, "--max-density", 0.5)
    assert "not defined for an infinite horizon" in refused("solve", *SMALL, *endless)
