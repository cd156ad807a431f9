import copy
import dataclasses
import pickle

import gymnasium as gym
import numpy as np
import pandas
import pytest
from gymnasium_versions import CLIFF, needs_gymnasium
from reference import THREE_EXITS, random_arrays
from scipy import sparse

import planners
from smdp_gym import InputError, Model, Notice, from_gymnasium, grid, load, read_table
from smdp_gym.files.tables.logs import log_of
from smdp_gym.model.data import stages_of, with_stages

P, R = np.full((2, 2, 2), 0.5), np.ones((2, 2))


def test_equal_outcomes_merge_and_impossible_ones_go():
    rows = [(0, 0, 1, 0.25, 1), (0, 0, 1, 0.5, 2), (0, 0, 0, 0, 9), (0, 0, 1, 0.25, 1)]
    assert list(Model.from_outcomes(rows, 1).outcomes()) == [(0, 0, 1, 0.5, 1), (0, 0, 1, 0.5, 2)]


@pytest.mark.parametrize(
    ("labels", "expected"),
    [((10, 9, 2), (2, 9, 10)), (("10", "9", "2"), ("2", "9", "10")), ((10, "b", 2), (10, "b", 2))],
)
def test_integer_labels_ascend_and_others_keep_their_order(labels, expected):
    model = Model.from_outcomes(
        [(state, act, state, 1, 0) for state in labels for act in labels], 1
    )
    assert model.states == expected
    assert tuple(row[1] for row in model.outcomes())[:3] == expected


def test_each_state_has_its_own_order_of_text_actions():
    rows = [
        ("a", "x", "a", 1, 0),
        ("b", "y", "a", 1, 0),
        ("a", "y", "a", 1, 0),
        ("b", "x", "a", 1, 0),
    ]
    assert [row[1] for row in Model.from_outcomes(rows, 1).outcomes()] == ["x", "y", "y", "x"]


def test_labels_match_by_value_and_then_by_text():
    rows = [("20", 0, 20, 1, 0), (20, 0, "7", 1, 0), ("7", 0, (1, 2), 1, 0), ((1, 2), 0, 20, 1, 0)]
    model = Model.from_outcomes(rows, 1, start=(1, 2), terminal_rewards={7: 5})
    assert [model.state_index(label) for label in ("20", 20, 7)] == [0, 1, 2]
    assert model.start.tolist() == [0, 0, 0, 1]
    assert model.terminal_rewards.tolist() == [0, 0, 5, 0]
    assert grid(start="20").start[20] == 1


def test_the_default_start_leaves_out_terminal_states():
    assert Model.from_outcomes(THREE_EXITS, 1).start.tolist() == [1, 0]


@pytest.mark.parametrize("form", [sparse.csr_array, sparse.csc_matrix, sparse.coo_array, np.array])
@pytest.mark.parametrize("reward_form", [sparse.csr_matrix, sparse.coo_array, np.array])
def test_dense_and_sparse_agree(form, reward_form):
    generator = np.random.default_rng(0)
    transitions, _ = random_arrays(generator, 4, 4, 3)
    for rewards in (generator.integers(0, 3, (4, 4, 4)), generator.integers(0, 3, (4, 4))):
        flat = form(transitions.reshape(16, 4)), reward_form(rewards.reshape(-1, 4))
        assert Model.from_arrays(*flat, 2) == Model.from_arrays(transitions, rewards, 2)


def test_a_sparse_model_too_large_to_be_dense():
    identity = sparse.identity(500_000, format="csr")
    assert planners.solve(Model.from_arrays(identity, 2 * identity, 3)).value == pytest.approx(6)


@pytest.mark.parametrize("convert", [np.asfortranarray, np.float32, np.ndarray.tolist])
def test_array_kinds(convert):
    transitions, rewards = random_arrays(np.random.default_rng(1), 3, 3, 3)
    value = planners.solve(Model.from_arrays(convert(transitions), convert(rewards), 3)).value
    expected = planners.solve(Model.from_arrays(transitions, rewards, 3)).value
    assert value == pytest.approx(expected, rel=1e-6)


def test_integer_arrays_have_the_state_first():
    stay_or_go_to_1 = np.array([[[1, 0], [0, 1]], [[0, 1], [0, 0]]])
    model = Model.from_arrays(stay_or_go_to_1, np.array([[1, 2], [3, 4]]), 1)
    assert list(model.outcomes()) == [(0, 0, 0, 1, 1), (0, 1, 1, 1, 2), (1, 0, 1, 1, 3)]


def test_what_does_not_vary_is_stored_once():
    first, second = stages_of(Model.from_epochs([(P, R), (P.copy(), 2 * R)]))
    assert first.transitions is second.transitions
    first, second = stages_of(Model.from_epochs([(P, R), (np.eye(2)[[[0, 1], [1, 0]]], R.copy())]))
    assert first.rewards.amount is second.rewards.amount
    assert Model.from_epochs([(P, R), (P.copy(), R.copy())]) == Model.from_arrays(P, R, 2)


def test_a_model_is_frozen_and_owns_its_arrays():
    matrix, rewards, start = sparse.csr_array(P.reshape(4, 2)), np.ones(2), np.array([1.0, 0])
    model = Model.from_arrays(matrix, rewards, 2, start=start)
    matrix.data[:] = rewards[:] = start[:] = 7
    assert model == Model.from_arrays(P, R, 2, start=0)
    with pytest.raises(dataclasses.FrozenInstanceError):
        model.horizon = 3
    for twin in (model, copy.deepcopy(model), pickle.loads(pickle.dumps(model))):
        assert twin == model
        assert hash(twin) == hash(model)
        with pytest.raises(ValueError, match="read-only"):
            twin.start[0] = 0


def test_replace():
    assert grid().replace(discount=0.9, start=3) == grid(discount=0.9, start=3)
    assert grid().replace(horizon=2) == grid(horizon=2, terminal_rewards=grid().terminal_rewards)
    with pytest.raises(InputError, match="describes 9 epochs"):
        grid().replace(horizon=10)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([("a", "x", "a", 0.9, 0)], "state 'a', action 'x': the probabilities sum to 0.9"),
        ([("a", "x", "a", 1.5, 0), ("a", "x", "a", -0.5, 0)], "'x': a probability cannot be neg"),
        ([("a", "x", "a", np.nan, 0)], "'x': a probability cannot be negative or NaN"),
        ([("a", "x", "a", 1, np.nan)], "state 'a', action 'x': a reward must be finite"),
        ([("a", "x", "a", 1, -np.inf)], "state 'a', action 'x': a reward must be finite"),
        ([("a", "x", "a", 1)], "row 0 must be"),
        ([(np.nan, "x", "a", 1, 0)], "a label is NaN"),
        ([], "rows is empty"),
    ],
)
def test_bad_rows(rows, message):
    with pytest.raises(InputError, match=message):
        Model.from_outcomes(rows, 1)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"horizon": 0}, "horizon must be a whole number of at least 1"),
        ({"horizon": 2.5}, "horizon must be"),
        ({"horizon": 10**13}, "too large"),
        ({"discount": 1.1}, "discount must be"),
        ({"start": "nowhere"}, "start: unknown state 'nowhere'"),
        ({"start": "home"}, "state 'home' is terminal"),
        ({"start": {"street": 0.5}}, "sum to 0.5"),
        ({"start": [2, -1]}, "start gives state 'street' probability 2"),
        ({"start": [1, 0, 0]}, r"start has shape \(3,\)"),
        ({"terminal_rewards": [0, np.inf]}, "state 'home' has inf"),
    ],
)
def test_bad_settings(keywords, message):
    with pytest.raises(InputError, match=message):
        Model.from_outcomes(THREE_EXITS, **{"horizon": 1, **keywords})


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Model.from_arrays(np.ones((2, 2, 3)), R, 1), "transitions must have shape"),
        (lambda: Model.from_arrays(P, np.ones(3), 1), r"rewards has shape \(3,\)"),
        (lambda: Model.from_arrays([[1], [1, 2]], R, 1), "transitions must be an array"),
        (lambda: Model.from_arrays(0 * P, R, 1), "no state has an action"),
        (lambda: Model.from_arrays(P, [0, np.nan], 1), "state 1: a reward must be finite"),
        (lambda: Model.from_epochs([(P, R), (2 * P, R)]), "epoch 1: state 0, action 0: the prob"),
        (lambda: Model.from_epochs([(P, R), (P[:, :1], R)]), "epoch 1: transitions has 2 states"),
        (lambda: Model.from_epochs([]), "epochs is empty"),
        (lambda: grid(10**6, 10**6), "too large"),
        (lambda: grid(success=2), "success must be"),
        (lambda: planners.solve(grid(300, 300, 1).replace(horizon=10**7)), "too large"),
    ],
)
def test_bad_arrays_and_sizes(build, message):
    with pytest.raises(InputError, match=message):
        build()


def test_a_grid_corner_and_a_lone_cell():
    corner = [row[1:4] for row in grid(2, 2).outcomes() if row[0] == 0]
    assert corner[:3] == [("down", 0, 0.2), ("down", 1, 0.2), ("down", 2, 0.6)]
    assert [action for action, _, _ in corner[::3]] == ["down", "right", "stay"]
    assert [row[:4] for row in grid(1, 1).outcomes()] == [(0, "stay", 0, 1.0)]


@needs_gymnasium(1, 2)
def test_toy_text_repeats_are_summed_and_zeros_dropped():
    rows = list(from_gymnasium(gym.make("FrozenLake-v1"), 1).outcomes())
    assert [row[2:4] for row in rows[:2]] == [(0, pytest.approx(2 / 3)), (4, pytest.approx(1 / 3))]
    sure = from_gymnasium(gym.make("FrozenLake-v1", success_rate=1.0), 1)
    assert {row[3] for row in sure.outcomes()} == {1.0}


def test_the_slippery_cliff_keeps_two_rewards_for_one_state():
    model = from_gymnasium(gym.make(CLIFF, is_slippery=True), 1)
    assert [row[4] for row in model.outcomes() if row[:3] == (36, 0, 36)] == [-100, -1]


@needs_gymnasium(1, 2)
def test_nothing_is_earned_after_a_terminating_transition():
    (taxi,) = (name for name in gym.registry if name.startswith("Taxi"))
    values = [planners.solve(from_gymnasium(gym.make(taxi), steps)).value for steps in (30, 60)]
    assert values == pytest.approx([7.93, 7.93])
    with pytest.raises(InputError, match="Taxi.*fickle_passenger"):
        from_gymnasium(gym.make(taxi, fickle_passenger=True), 5)
    with pytest.raises(InputError, match="Blackjack-v1 has no transition table"):
        from_gymnasium(gym.make("Blackjack-v1"), 5)


def test_a_series_is_read_by_its_labels():
    ends = pandas.Series({"home": 100, "street": 0})
    model = Model.from_outcomes(THREE_EXITS, 1, terminal_rewards=ends, start=1 - ends / 100)
    assert (model.terminal_rewards.tolist(), model.start.tolist()) == ([0, 100], [1, 0])
    assert model.replace(terminal_rewards=pandas.Series([1, 2])).terminal_rewards.tolist() == [1, 2]


def test_only_a_model_straight_from_a_log_has_its_counts(tmp_path):
    path = tmp_path / "log.csv"
    path.write_text("state,action,next_state,count,reward\na,go,a,3,1\na,go,b,1,2\n")
    with pytest.warns(Notice):
        model = read_table(path, 2)
    assert log_of(model).counts.tolist() == [3, 1]

    model.save(tmp_path / "log.smdp")
    copies = [model.replace(), load(tmp_path / "log.smdp"), pickle.loads(pickle.dumps(model))]
    copies.append(with_stages(model, stages_of(model)))
    for other in copies:
        assert log_of(other) is None
        assert other == model
        assert hash(other) == hash(model)
