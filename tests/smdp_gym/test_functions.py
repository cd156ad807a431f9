"""Problems described as functions, and tuples as their labels."""

import pickle
import subprocess
import sys
from collections import namedtuple

import gymnasium as gym
import numpy as np
import pytest

import planners
from smdp_gym import Distribution, InputError, Model, admissions, investment, load, read_table
from smdp_gym.model.data import stages_of


def selling(prices):
    def actions(stock):
        return {"sell": [(stock - 1, 1, prices)], "keep": [(stock, 1, 0)]} if stock else {}

    return actions


def shop():
    State = namedtuple("State", "stock sky")

    def actions(state):
        if not state.stock:
            return {}
        sell = [(State(state.stock - 1, "wet"), 0.5, 1), (State(state.stock - 1, "dry"), 0.5, 4)]
        return {"sell": sell, "keep": [(state, 1, 0)]}

    return Model.from_function(actions, 4, start=State(np.int64(3), "dry"))


@pytest.mark.parametrize("seed", range(5))
def test_equals_the_listed_outcomes(seed):
    rng, n = np.random.default_rng(seed), 300
    table = {
        state: {
            action: [((state + 1) % n, 0.25, rng.normal()), (int(rng.integers(n)), 0.75, 1)]
            for action in range(rng.integers(1, 4))
        }
        for state in range(n)
    }
    rows = [(s, a, *each) for s in table for a in table[s] for each in table[s][a]]
    assert Model.from_function(table.get, 3, start=7) == Model.from_outcomes(rows, 3, start=7)


def test_a_distribution_is_its_listed_values():
    model = Model.from_function(selling(Distribution([1, 5])), 2, start=300)
    rows = [(s, "sell", s - 1, 0.5, price) for s in range(1, 301) for price in (1, 5)]
    rows += [(s, "keep", s, 1, 0) for s in range(1, 301)]
    assert sorted(model.outcomes()) == sorted(rows)


def test_the_dictionary_gives_the_viewing_order_of_numbers_too():
    model = Model.from_function(lambda s: {9: [(0, 1, 0)], 2: [(0, 1, 1)]}, 1, start=0)
    assert [row[1] for row in model.outcomes()] == [9, 2]


def test_starts_states_and_terminal_rewards():
    model = Model.from_function(selling(1), 2, start={1: 0.25, 2: 0.75}, terminal_rewards=float)
    assert (model.start.tolist(), model.terminal_rewards.tolist()) == ([0, 0.25, 0.75], [0, 1, 2])
    assert model.replace(terminal_rewards=lambda s: -s).terminal_rewards.tolist() == [0, -1, -2]
    assert Model.from_function(selling(1), 2, states=[2, 0, 1]).states == (2, 0, 1)


def test_what_cannot_happen_finds_no_state():
    model = Model.from_function(lambda s: {"a": [(s + 1, 0, 5), (s, 1, 1)]}, 1, start=0)
    assert list(model.outcomes()) == [(0, "a", 0, 1, 1)]


def test_the_secretary():
    def actions(state, epoch):
        seen = epoch + 1
        hire = [("done", 1 / seen, seen / 8), ("done", 1 - 1 / seen, 0)]
        return {} if state == "done" else {"hire": hire, "pass": [(state, 1, 0)]}

    model = Model.from_function(actions, 8, start="looking", time_varying=True)
    assert planners.solve(model).value == pytest.approx(459 / 1120, rel=1e-14)


def test_a_state_found_late_is_right_as_a_start():
    def actions(state, epoch):
        return {"go": [(min(state + (epoch == 2), 2), 1, 10 * state + epoch)]}

    model = Model.from_function(actions, 3, start=0, time_varying=True)
    assert planners.solve(model.replace(start=2)).value == 63


def test_equal_epochs_are_shared_but_say_nothing_of_later_ones():
    model = Model.from_function(lambda s, t: {"a": [(s, 1, t > 5)]}, 3, start=0, time_varying=True)
    assert len(stages_of(model)) == 1
    for short in (model, admissions(horizon=2), investment(horizon=1)):
        with pytest.raises(InputError, match="varies in time"):
            short.replace(horizon=9)


@pytest.mark.parametrize(
    ("answer", "message"),
    [
        (lambda: 1 / 0, r"state 400: the function failed at line \d+ .*ZeroDivisionError"),
        (lambda: None, "state 400: the function must return a dictionary"),
        (lambda: {"b": []}, "state 400, action 'b': expected a list"),
        (lambda: {"b": (0, 1, 0)}, "state 400, action 'b': expected a list"),
        (lambda: {"b": [([0], 1, 0)]}, "state 400, action 'b': .*unhashable"),
        (lambda: {"b": [(np.nan, 1, 0)]}, "state 400, action 'b': a next state is NaN"),
        (lambda: {"b": [(0, "1", 0)]}, "state 400, action 'b': a probability must be a number"),
        (lambda: {"b": [(0, 1, None)]}, "state 400, action 'b': a reward must be a number"),
        (lambda: {"b": [(0, 1, np.inf)]}, "state 400, action 'b': a reward must be finite"),
        (lambda: {"b": [(0, 0.5, 0)]}, "state 400, action 'b': the probabilities sum to 0.5"),
        (lambda: {"b": ((0, 1, 1 / k) for k in [0])}, "state 400, action 'b': .*ZeroDivision"),
    ],
)
def test_errors_name_the_place(answer, message):
    def actions(state, epoch=1):
        return answer() if (state, epoch) == (400, 1) else {"a": [(min(state + 1, 400), 1, 0)]}

    with pytest.raises(InputError, match=f"^{message}"):
        Model.from_function(actions, 2, start=0)
    with pytest.raises(InputError, match=f"^epoch 1, {message}"):
        Model.from_function(actions, 2, start=0, time_varying=True)


@pytest.mark.parametrize(
    ("step", "keywords", "message"),
    [
        (1, {"start": 0, "max_states": 50}, "the latest are 48, 49, 50"),
        ((1,), {"start": ()}, "labels keep getting longer"),
        (1, {"states": [0, 1]}, "state 1, action 'a': the next state 2 is not among"),
        (0, {"states": [0, 1, 0]}, "0 more than once"),
        (0, {}, "give start="),
        (0, {"start": 0, "terminal_rewards": str}, "terminal_rewards of state 0"),
    ],
)
def test_refusals(step, keywords, message):
    with pytest.raises(InputError, match=message):
        Model.from_function(lambda state: {"a": [(state + step, 1, 0)]}, 2, **keywords)


def test_named_tuples_that_python_confuses_are_refused():
    Busy, Idle = namedtuple("Busy", "n"), namedtuple("Idle", "n")
    with pytest.raises(InputError, match="equal as tuples"):
        Model.from_function(lambda state: {"rest": [(Idle(1), 1, 0)]}, 2, start=Busy(1))


@pytest.mark.parametrize(
    "label",
    [
        (2, "wet"),
        "(2,wet)",
        " 2 , 'wet'",
        '[2, "wet"]',
        "sky=wet,stock=2",
        "State(stock=2, sky='wet')",
    ],
)
def test_a_tuple_is_found_however_it_is_written(label, tmp_path):
    model = shop()
    model.to_table(tmp_path / "shop.csv")
    table = read_table(tmp_path / "shop.csv", horizon=4)
    assert model.states[model.replace(start=label).start.argmax()] == (2, "wet")
    assert table.states[table.state_index(label)] == "(stock=2, sky='wet')"


@pytest.mark.parametrize("label", ["stock=2, sea=wet", "(2, wet", "(2, print(1))", "(9, wet)"])
def test_other_text_is_no_state(label):
    with pytest.raises(InputError, match="unknown state"):
        shop().state_index(label)


def test_a_mistaken_tuple_is_not_read_as_probabilities():
    model = Model.from_function(lambda s: {"a": [((s[1], s[0]), 1, 0)]}, 2, start=(2, 3))
    with pytest.raises(InputError, match="unknown state"):
        model.replace(start=(0, 1))


def test_named_tuples_show_as_their_fields(tmp_path):
    plan, shown = planners.solve(shop()), "(stock=3, sky='dry')"
    assert shown in plan.explain((3, "dry"))[0]
    plan.write_rule(tmp_path / "rule.csv")
    assert shown in (tmp_path / "rule.csv").read_text()
    assert shown in plan.cutoffs()["state"].to_pylist()
    env = gym.make("SMDP-v0", model=plan.model, observation="features")
    assert env.observation_space.contains(env.reset(seed=0)[0])
    assert pickle.loads(pickle.dumps(env.unwrapped)).model == plan.model


def test_a_local_named_tuple_survives_files_and_other_processes(tmp_path):
    model = shop()
    model.save(tmp_path / "shop.smdp")
    loaded = load(tmp_path / "shop.smdp")
    for twin in (loaded, pickle.loads(pickle.dumps(model)), pickle.loads(pickle.dumps(loaded))):
        assert twin == model
        assert repr(twin.states) == repr(model.states)
    code = "import pickle, sys; print(pickle.load(sys.stdin.buffer).states[0].sky)"
    run = subprocess.run([sys.executable, "-c", code], input=pickle.dumps(model), stdout=-1)
    assert run.stdout.strip() == b"dry"
