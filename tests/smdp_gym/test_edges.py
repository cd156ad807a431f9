"""Other libraries' tables, mazes as people draw them, and models that were cut short."""

import pickle

import gymnasium as gym
import numpy as np
import pandas
import pytest
from hypothesis import given
from reference import random_model, seeds

import planners
from smdp_gym import (
    InputError,
    Model,
    Notice,
    SolverError,
    admissions,
    from_gymnasium,
    from_mdptoolbox,
    grid,
    investment,
    load,
    read_map,
    read_table,
    routing,
)


class Listed(gym.Env):
    def __init__(self, table, **more):
        vars(self).update(more, P=table)


def value(model):
    return planners.solve(model).value


def gamble(prize, end=1):
    own = {0: [(0.5, end, prize, True), (0.5, end, 0.0, True)], 1: [(1.0, end, 1.0, True)]}
    return {0: own, 1: {0: [(1.0, 1, 0.0, True)]}}


CORRIDOR = {s: {0: [(1.0, min(s + 1, 3), -1.0 * (s < 3), s >= 2)]} for s in range(4)}


@pytest.mark.parametrize("start", [{"isd": [1, 0, 0, 0]}, {"start_state": 0}])
def test_a_start_by_another_name(start):
    assert value(from_gymnasium(Listed(CORRIDOR, **start), 5)) == -3


def test_no_start_is_said_to_be_uniform():
    with pytest.warns(Notice, match="uniform"):
        assert value(from_gymnasium(CORRIDOR, 5)) == pytest.approx(-2)


def test_an_ending_that_names_a_live_state():
    table = {0: {0: [(0.5, 1, 0, False), (0.5, 0, 8, True)]}, 1: {0: [(1, 1, 2, True)]}}
    assert value(from_gymnasium(table, 5, start=0)) == 5
    with pytest.warns(Notice, match="uniform"):
        assert value(from_gymnasium(table, 5)) == 3.5


def test_tables_wherever_they_are():
    wrapper = gym.Wrapper(Listed(gamble(2.0)))
    wrapper.P = gamble(4.0)
    as_lists = [list(own.values()) for own in gamble(4.0).values()]
    for source in (wrapper, gamble(4.0), gamble(4.0, -1), gamble(4.0, None), as_lists):
        assert value(from_gymnasium(source, 1, start=0)) == 2.5
    with pytest.raises(InputError, match="state 0 leads to -1, not in P"):
        from_gymnasium({0: {0: [(1, -1, 0, False)]}}, 1)
    with pytest.warns(Notice, match="what TransformReward changes is not in P"):
        from_gymnasium(gym.wrappers.TransformReward(gym.make("FrozenLake-v1"), abs), 1)


@pytest.mark.parametrize("stacked", [False, True])
def test_minus_infinity_and_float32_from_pymdptoolbox(stacked):
    moves, rewards = np.array([np.eye(2), [[0, 1], [0, 1]]]), np.array([[1, -np.inf], [0, 2]])
    rewards = np.repeat(rewards.T[:, :, None], 2, axis=2) if stacked else rewards
    assert value(from_mdptoolbox(moves, rewards, 2, start=0)) == 2
    thirds = np.full((1, 3, 3), 1 / 3, np.float32)
    assert value(from_mdptoolbox(thirds, np.ones((3, 1)), 1)) == pytest.approx(1)
    with pytest.raises(InputError, match="state 0: every action pays -inf"):
        from_mdptoolbox(moves, np.full((2, 2), -np.inf), 2)


MAZES = {
    "spaces": "#####\n#S  #\n# #G#\n#####\n",
    "indented": "  #####\n  #A  #\n  # #B#\n  #####\n",
    "lone letters": "#####\n#O  #\n# #X#\n#####\n",
    "digits": "1 1 1 1 1\n1 2 0 0 1\n1 0 1 3 1\n1 1 1 1 1\n",
    "commas": "1,1,1,1,1\n1,0,0,0,1\n1,0,1,0,1\n1,1,1,1,1\n",
    "size line": "4 5\n#####\n#S..#\n#.#G#\n#####\n",
    "size of digits": "5 4\n1 1 1 1 1\n1 0 0 0 1\n1 0 1 0 1\n1 1 1 1 1\n",
    "ragged": "#####\n#...#\n#.#.\n###\n",
    "stars": "*****\n*s  *\n* *e*\n*****\n",
    "lines": "+---+\n|   |\n| | |\n+-+-+\n",
    "blocks": "█████\n█   █\n█ █ █\n█████\n",
}


@pytest.mark.parametrize("name", MAZES)
def test_mazes_as_people_draw_them(tmp_path, name):
    (tmp_path / "plain.txt").write_text("#####\n#...#\n#.#.#\n#####\n")
    (tmp_path / "maze.txt").write_text(MAZES[name], "utf-8")
    with pytest.warns(Notice, match="paper's grid problem.*5 free cells") as notices:
        maze = gym.make("SMDP-v0", model=tmp_path / "maze.txt").unwrapped.model
    assert len(notices) == 1
    assert maze == read_map(tmp_path / "plain.txt")


def test_a_maze_with_open_edges_and_one_of_another_size(tmp_path):
    (path := tmp_path / "maze.txt").write_text("A  #\n # #\n#  \n")
    with pytest.warns(Notice, match="8 free cells.*short lines end in floor"):
        read_map(path)
    path.write_text("9 9\n###\n#.#\n")
    with pytest.raises(InputError, match="looks like a size, but the maze has 2 rows of 3"):
        read_map(path)


@pytest.mark.parametrize(
    "cut", [admissions(horizon=5), investment(horizon=1), grid(2, 2).replace(horizon=1)], ids=repr
)
def test_a_model_that_was_cut_short_cannot_be_made_longer(cut, tmp_path):
    cut.save(tmp_path / "cut.smdp")
    for model in (
        cut.replace(discount=0.5),
        load(tmp_path / "cut.smdp"),
        pickle.loads(pickle.dumps(cut)),
    ):
        with pytest.raises(InputError, match="cannot be made longer"):
            model.replace(horizon=20)
    steady = admissions(rounds=[5], horizon=2)
    assert steady.replace(horizon=9) == admissions(rounds=[5], horizon=9)


def test_accents_in_either_normal_form_are_one_label():
    model = Model.from_outcomes(
        [("a", "x", "Zu\u0308rich", 1, 1), ("Z\xfcrich", "x", "b", 1, 2)], 2
    )
    assert model.n_states == 3
    assert value(model.replace(start="a")) == 3
    assert model.state_index("Z\xfcrich") == 1


def test_large_states_do_not_excuse_the_lp_in_a_small_one():
    rows = [("a", "x", "z", 0.5, 1), ("a", "x", "z", 0.5, 3), ("a", "bad", "z", 0.5, -1e15)]
    rows += [("a", "bad", "z", 0.5, 5), ("a", "y", "z", 1, 2)]
    rows += [(state, "k", "z", 1, 1e9) for state in "bc"]
    try:
        answer = planners.solve(Model.from_outcomes(rows, 1, start="a"), "lp").value
    except SolverError as error:
        answer = 3.5 * ("state 'a'" in str(error))
    assert answer == 3.5


@given(seeds)
def test_the_lp_is_right_in_phases_that_it_never_reaches(seed):
    model = random_model(seed)
    by_lp, by_recursion = planners.solve(model, "lp"), planners.solve(model)
    for epoch in range(model.horizon):
        np.testing.assert_allclose(by_lp.thresholds(epoch), by_recursion.thresholds(epoch), 0, 1e-9)


def frame(states, targets, **more):
    columns = {"state": states, "action": "x", "next_state": targets, "probability": 1}
    return pandas.DataFrame({**columns, "reward": [1, 5], **more})


@pytest.mark.parametrize(
    ("states", "targets"),
    [
        ([(0, 0), (0, 1)], [(np.int64(0), np.int64(1)), (9, 9)]),
        ([0.1, 0.2], np.float32([0.2, 0.7])),
        ([0, 1], [1.0, "end"]),
    ],
)
def test_a_label_is_one_whatever_type_holds_it(states, targets):
    assert planners.solve(read_table(frame(states, targets))).values[0, 0] == 6


def test_columns_that_might_mean_something_else():
    table = frame(["a", "b"], ["b", "c"])
    with pytest.warns(Notice, match="true in every row"):
        read_table(table.assign(Done="x"))
    assert value(read_table(table.assign(terminated=None, done=[1, 0]), start="a")) == 1
    rewards = pandas.DataFrame({"state": ["a", "b"], "end_state": "b", "reward": 1})
    with pytest.warns(Notice, match="by state alone, and not by 'end_state'"):
        read_table(table.drop(columns="reward"), rewards=rewards)
    roads = pandas.DataFrame({"from": ["a"], "to": "b", "time": 1, "oneway": True})
    with pytest.warns(Notice, match="'oneway' is not used"):
        routing(roads, "b", two_way=False)
    with pytest.raises(InputError, match="cannot be made longer"):
        read_table(frame(["a", "a"], ["a", "a"], epoch=[0, 1]), 1).replace(horizon=2)


def test_nothing_is_dropped_from_a_table_a_maze_or_a_network(tmp_path):
    assert value(from_gymnasium({0: {0: [(1, 0, 5, True)]}}, 3, start=0)) == 5
    assert value(routing({("a", "b"): 5, ("b", "c"): 7}, "c", two_way=False)) == -12
    (tmp_path / "maze.txt").write_text("S # \n    \n # G\n")
    with pytest.warns(Notice, match="10 free cells"):
        read_map(tmp_path / "maze.txt")
