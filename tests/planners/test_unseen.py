"""Choices made blind: known answers, and what the conformance suite does not ask."""

import math

import pyarrow as pa
import pytest
from reference import THREE_EXITS

import planners
import smdp_gym
from smdp_gym import InputError, Model, Unseen

EXITS = Model.from_outcomes(THREE_EXITS, 1)
SECOND = EXITS.replace(unseen=["Exit 2"])


@pytest.mark.parametrize("method", ["threshold", "lp"])
@pytest.mark.parametrize(
    ("unseen", "value"),
    [(["Exit 1"], -10.7), (["Exit 2"], -13.5), (["Exit 1", "Exit 2"], -17), ((), -10.35)],
)
def test_the_three_exits(method, unseen, value):
    model = SECOND.replace(unseen=unseen)
    assert planners.solve(model, method).value == pytest.approx(value)


def test_with_every_action_unseen_the_grid_is_the_ordinary_mdp():
    model = smdp_gym.grid()
    blind = model.replace(unseen=model.actions)
    for solve in (planners.solve, planners.solve_standard, planners.solve_lookahead):
        assert solve(blind).value == pytest.approx(663.9734180285565, rel=1e-14)
    assert blind.replace(horizon=9) == blind != model == blind.replace(unseen=())


def test_explain_and_the_cutoff():
    plan = planners.solve(SECOND)
    assert plan.cutoff("street", "Exit 2", "home") == math.inf
    assert not plan.accepts("street", "Exit 2", None, math.nan)
    assert planners.solve(EXITS.replace(unseen=["Exit 1"])).cutoff("street", "Exit 1", None) > 0
    assert plan.explain("street")[2] == (
        "Exit 2: pass it unseen; it has an expected cost of 17.6; "
        "the rest has an expected cost of 17."
    )


def test_a_policy_is_asked_once_and_shown_nothing():
    asked = set()
    policy = planners.offer_policy(
        lambda offer: asked.add(str(offer[:4])) or offer.action == "Exit 2"
    )
    assert planners.evaluate(SECOND, policy).value == pytest.approx(-17.6)
    assert [each for each in asked if "Exit 2" in each] == ["('street', 'Exit 2', None, nan)"]
    blind = planners.regret(SECOND, policy).mistakes[-1]
    assert blind[1:4] == ("street", "Exit 2", None)
    assert (blind.accepted, blind.regret) == (True, pytest.approx(0.6))


def test_a_plan_carries_over_between_seen_and_unseen():
    assert planners.evaluate(SECOND, planners.solve(EXITS)).value == pytest.approx(-13.5)
    assert planners.evaluate(EXITS, planners.solve(SECOND)).value == pytest.approx(-13.5)


def test_a_budget_cannot_pick_among_unseen_outcomes():
    rows = [("s", "bet", "won", 0.5, 10), ("s", "bet", "lost", 0.5, 0), ("s", "keep", "kept", 1, 1)]
    model, losses = Model.from_outcomes(rows, 1), {"losses": (lambda s, a, to: to == "lost", 0.1)}
    assert planners.solve_constrained(model, budgets=losses).value == pytest.approx(5.5)
    plan = planners.solve_constrained(model.replace(unseen=["bet"]), budgets=losses)
    assert plan.value == pytest.approx(0.2 * 5 + 0.8)
    assert plan.explain("s")[1].startswith("bet: take it with probability 0.2 unseen")


def test_two_identical_actions_are_no_free_draw_if_both_are_unseen(smdp):
    bet = [("done", 0.5, 10), ("done", 0.5, 0)]
    for name, first in (("blind.smdp", Unseen(iter(bet))), ("seen.smdp", bet)):
        menus = {"start": {"one": first, "two": Unseen(bet)}, "done": {}}
        Model.from_function(menus.get, 1, start="start").save(name)
        assert ("identical" in smdp("solve", name).err) == (first is bet)


def test_marks_in_numbers_get_a_notice_as_they_may_be_counts():
    rows = [
        dict(zip(("state", "action", "to", "p", "reward"), row, strict=True)) for row in THREE_EXITS
    ]
    table = pa.Table.from_pylist([row | {"seen": int(row["action"] != "Exit 2")} for row in rows])
    with pytest.warns(smdp_gym.Notice, match="read as marks"):
        assert smdp_gym.read_table(table) == SECOND


def test_bad_marks():
    with pytest.raises(InputError, match="unseen: unknown action 'Exit 4'"):
        EXITS.replace(unseen=["Exit 4"])
    with pytest.raises(InputError, match=r"such as \['Exit 1'\]"):
        EXITS.replace(unseen="Exit 1")
    with pytest.raises(InputError, match="state 0, action 'a': expected"):
        Model.from_function(lambda state: {"a": Unseen(5)}, 1, start=0)


@pytest.mark.parametrize("spin", [list, Unseen])
def test_a_free_loop_leaves_the_other_cutoffs_at_the_tie(spin):
    choices = {"spin": spin([(0, 1, 0)]), "go": [(1, 0.5, 4), (1, 0.5, 0)], "stay": [(0, 1, 0)]}
    plan = planners.solve(Model.from_function(lambda s: {} if s else choices, None, start=0))
    assert plan.cutoff(0, "go", 1) == pytest.approx(4) == plan.value
    assert not plan.accepts(0, "go", 1, 3)
