"""`file.py:name` as the command's PROBLEM."""

import pickle
import sys
from pathlib import Path

import pytest

from smdp_experiments.loading.problem_names import named_problem

TEXT = """\
from collections import namedtuple
from smdp_gym import Model
State = namedtuple("State", "stock day")
print("this must not spoil the JSON")

def actions(state):
    return {"sell": [(State(state.stock - 1, state.day), 1, state.day)]} if state.stock else {}

def shop(stock=3, horizon=9):
    return Model.from_function(actions, horizon, start=State(stock, 2))

def named(start=State(3, 2)):
    return Model.from_function(actions, 9, start=start)

def unnamed(start=None):
    return Model.from_function(actions, 9, start=start or State(3, 2))

def counter(**settings):
    return Model.from_function(lambda n: {"a": [(n - 1, 1, 1)]} if n else {}, 9, **settings)

def failing():
    return {}["key"]

def unbounded():
    return Model.from_function(lambda n: {"a": [(n - 1, 1, 1 / n)]}, 9, start=2)

model = shop()
"""


@pytest.fixture(autouse=True)
def problem(smdp, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    Path("problem.py").write_text(TEXT)


@pytest.mark.parametrize(
    ("name", "flags", "value"),
    [
        ("model", (), 6),
        ("model", ("--horizon", 2), 4),
        ("model", ("--start", "(1,2)"), 2),
        ("shop", ("--set", "stock=5", "--horizon", 4), 8),
        ("shop", ("--discount", 0.5, "--start", "day=2, stock=2"), 3),
        ("named", ("--start", "(4, 10)"), 40),
        ("unnamed", ("--start", "day=10, stock=4"), 40),
        ("counter", ("--start", "7"), 7),
    ],
)
def test_settings_reach_the_model(smdp, name, flags, value):
    assert smdp("solve", f"problem.py:{name}", *flags, "--json").json["value"] == value


def test_a_users_own_error_keeps_its_words(refused):
    words = "my_graph(weight=None) fails, and so does start=HOME: horizon must be 3"
    Path("mine.py").write_text(f"raise ValueError({words!r})\n")
    line = refused("solve", "mine.py:model", "--horizon", 2)
    assert line == f"error: mine.py, line 1: ValueError: {words}"


def test_states_show_as_their_fields(smdp):
    assert "(stock=2, day=2)" in smdp("explain", "problem.py:model", "--state", "( 2,2 )").out
    assert smdp("explain", "problem.py:model", "--json").json["state"] == [3, 2]
    smdp("simulate", "problem.py:model", "--episodes", 2, "--record", "steps.csv")
    assert '"(stock=2, day=2)"' in Path("steps.csv").read_text()


def test_the_model_pickles_without_its_file():
    model = named_problem("problem.py:shop", {})
    pickled = pickle.dumps(model)
    assert b"_smdp_user" not in pickled
    assert pickle.loads(pickled) == model


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["problem.py"], "say which model"),
        (["missing.py:model"], "missing.py: there is no such file"),
        (["problem.py:shops"], "there is no 'shops'; it has actions, shop"),
        (["problem.py:actions"], "needs a value for state"),
        (["problem.py:failing"], "problem.py, line 22: KeyError"),
        (["problem.py:unbounded"], "state 0: the function failed at line 25 of problem.py"),
        (["problem.py:shop", "--set", "stok=1"], "it takes stock, horizon"),
    ],
)
def test_errors_are_one_line(smdp, arguments, message):
    result = smdp("solve", *arguments)
    assert result.status != 0
    assert message in result.err.splitlines()[-1]
