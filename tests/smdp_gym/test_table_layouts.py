"""Tables in other forms than one clean file with a row for each outcome."""

import datetime
import io
import itertools

import gymnasium as gym
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import planners
from smdp_gym import InputError, Model, Notice, from_gymnasium, read_table

HEADER = "state,action,next_state,probability,reward\n"
COLUMNS = HEADER.strip().split(",")
MOVES = "0,0,0,0.5\n0,0,1,0.5\n0,1,1,1\n1,0,1,1\n"
TRANSITIONS = "stateFrom,action,stateTo,probability\n" + MOVES
BY_ACTION = "stateFrom,action,reward\n0,0,3\n0,1,4\n1,0,0\n"
POSITIONS = {"state": 1, "action": 2, "next_state": "3", "probability": 4}


@pytest.fixture
def file(tmp_path):
    numbers = itertools.count()

    def file(text):
        (path := tmp_path / f"{next(numbers)}.csv").write_text(text, "utf-8")
        return path

    return file


def polars():
    return pytest.importorskip("polars")


def value(*arguments, **keywords):
    return planners.solve(read_table(*arguments, **keywords)).value


FRAMES = {
    "pandas": lambda frame: frame,
    "index": lambda frame: frame.set_index(["state", "action"]),
    "categorical": lambda frame: frame.astype({"state": "category", "action": "category"}),
    "nullable": lambda frame: frame.convert_dtypes(),
    "float labels": lambda frame: frame.astype({"next_state": float}),
    "mixed": lambda frame: frame.assign(state=[10, "10", 2], note=[{}, [1], None]),
    "arrow": pa.Table.from_pandas,
    "polars": lambda frame: polars().from_pandas(frame).cast({"action": polars().Categorical}),
}


@pytest.mark.parametrize("name", FRAMES)
def test_a_frame_is_its_csv_twin(tmp_path, name):
    rows = [(10, "go", 2, 1 / 3, 0.1 + 0.2), (10, "go", 10**12, 2 / 3, 1.234), (2, "x", 3, 1, 1e-9)]
    frame = pd.DataFrame(rows, columns=COLUMNS)
    frame.to_csv(tmp_path / "twin.csv", index=False)
    model = read_table(FRAMES[name](frame), decimal=",")
    assert model == read_table(tmp_path / "twin.csv")
    assert {row[4] for row in model.outcomes()} == {row[4] for row in rows}


def test_frames_and_parquet_make_environments(tmp_path):
    frame = pd.DataFrame([(0, "x", 1, 1, 2.5), (1, "x", 2, 1, 1)], columns=COLUMNS)
    frame.set_index("state").to_parquet(tmp_path / "t.parquet")
    for model in (frame, polars().from_pandas(frame), tmp_path / "t.parquet"):
        assert planners.solve(gym.make("SMDP-v0", model=model, start=0)).value == 3.5
    (tmp_path / "t.parquet").write_bytes((tmp_path / "t.parquet").read_bytes()[:-9])
    with pytest.raises(InputError, match="damaged, or not a Parquet"):
        read_table(tmp_path / "t.parquet")


def test_dates_and_gaps_in_a_frame():
    days = [datetime.datetime(2026, 3, 1), datetime.datetime(2026, 7, 9, 8, 30)]
    frame = pd.DataFrame([(days[0], "x", days[1], 1, 2.0)], columns=COLUMNS)
    assert read_table(frame).states == ("2026-03-01", "2026-07-09 08:30:00")
    for column, gap in (("reward", np.nan), ("state", pd.NaT), ("action", None)):
        with pytest.raises(InputError, match=f"data frame: row 0, column '{column}': the empty"):
            read_table(frame.assign(**{column: gap}))


def test_done_ends_the_episode(file):
    rows = "yard,walk,gate,1,-1,False\ngate,walk,home,1,10,True\nhome,walk,gate,1,-1,\n"
    for heading in ("done", "Terminated"):
        table = file(f"{HEADER.strip()},{heading}\n{rows}")
        assert value(table, 6, start="yard") == value(table, 6, start=[1, 0, 0]) == 9
    with pytest.warns(Notice, match="does not pay the terminal reward of 'home'"):
        read_table(table, terminal_rewards={"home": 1})
    with pytest.raises(InputError, match="row 3, column 'done': 'maybe' is neither"):
        read_table(file(f"{HEADER.strip()},done\n{rows.replace('True', 'maybe')}"))


@pytest.mark.parametrize("name", ["Taxi", "FrozenLake"])
def test_toy_text_as_a_table(name):
    env = gym.make(max(each for each in gym.registry if each.startswith(f"{name}-v")))
    rows = [
        (state, action, next_state, probability, reward, done)
        for state, actions in env.unwrapped.P.items()
        for action, outcomes in actions.items()
        for probability, next_state, reward, done in outcomes
    ]
    frame = pd.DataFrame(rows, columns=[*COLUMNS, "done"])
    right = planners.solve(from_gymnasium(env, 30)).value
    assert value(frame, 30, start=env.unwrapped.initial_state_distrib) == pytest.approx(right)


@pytest.mark.parametrize(
    ("flags", "episodes", "right"),
    [
        # Cut off after three steps, in a state that goes on: five steps pay 5.
        ("done", ["0 0 1"] * 4, 5),
        ("done,truncated", ["0,0 1,1"] * 6, 5),
        ("terminated,truncated", ["0,0 1,1"] * 6, 1.9375),
        # Ends by chance, at each step with probability 1/2.
        ("done", ["1"] * 4 + ["0 1"] * 2 + ["0 0 1", "0 0 0 0 1"], 1.9375),
    ],
)
def test_a_log_tells_time_limits_from_ends(file, flags, episodes, right):
    steps = "".join(f"s,x,s,1,{step}\n" for episode in episodes for step in episode.split())
    with pytest.warns(Notice) as notices:
        assert value(file(f"state,action,next,reward,{flags}\n{steps}"), 5) == pytest.approx(right)
    assert "Rejected offers must be logged too" in str(notices[0].message)
    assert any("may mark a time limit" in str(n.message) for n in notices) == (flags == "done")


def test_a_viewing_order_that_differs_from_the_file(file):
    numbered = file(HEADER + "s,42,t,0.5,-10\ns,42,t,0.5,-50\ns,7,t,1,-25\n")
    safe, risky = "{0},s,safe,s,1,-25\n", "{0},s,risky,s,0.5,-10\n{0},s,risky,s,0.5,-50\n"
    dated = file("epoch," + HEADER + (safe + risky).format(0) + (risky + safe).format(1))
    for table, place, usual, listed in (
        (numbered, "", -25, -17.5),
        (dated, " in epoch 1", -50, -42.5),
    ):
        with pytest.warns(Notice, match=f"state 's'{place} as .*order=.listed"):
            assert value(table) == usual
        assert value(table, order="listed") == listed
    replaced = file("epoch," + HEADER + safe.format(1) + (risky + safe).format(""))
    assert value(replaced, 2, order="listed") == -35


def test_quotes_in_labels_come_back(tmp_path):
    labels = ["a" + "".join(marks) + "z" for marks in itertools.product('" ,\t\n', repeat=3)]
    labels += ['say "go" , now', '"a" ,"b"', '" ,"']
    model = Model.from_outcomes([("s", label, "t", 1, 0) for label in labels], 1)
    for name in ("t.csv", "t.tsv"):
        model.to_table(tmp_path / name)
        with pytest.warns(Notice, match="look alike"):
            assert read_table(tmp_path / name) == model


@pytest.mark.parametrize(
    ("rewards", "right"),
    [
        (BY_ACTION, 5.5),
        ("state,cost\n1,5\n0,1\n", -4),
        ("action,reward\n0,1\n1,0\n", 2),
        ("from,action,to,reward\n0,0,0,6\n0,0,1,0\n0,1,1,4\n1,0,1,0\n", 7.5),
    ],
)
def test_rewards_in_a_second_table(file, rewards, right):
    for second in (file(rewards), pd.read_csv(io.StringIO(rewards))):
        assert value(file(TRANSITIONS), 2, start=0, rewards=second) == right


def test_rewards_that_do_not_fit_are_named(file):
    for rewards, message in (
        (BY_ACTION.replace("0,1,4\n", ""), r"pay 0: row 4 \(state '0', action '1'\)"),
        (BY_ACTION + "7,0,1\n", r"no outcome matches: row 5 \(state '7'"),
        (BY_ACTION + "0,0,3\n", "counted once: row 5"),
    ):
        with pytest.warns(Notice, match=message):
            read_table(file(TRANSITIONS), 2, rewards=file(rewards))
    with pytest.raises(InputError, match="row 5 .* repeats row 2 with another amount"):
        read_table(file(TRANSITIONS), 2, rewards=file(BY_ACTION + "0,0,9\n"))


def test_columns_by_position(file):
    with pytest.raises(InputError, match='header is missing.*columns=."state": 1, "action": 2'):
        read_table(file(MOVES))
    for text in (MOVES, "A title\n" + MOVES.replace(",", ";"), "w,x,y,z\n" + MOVES):
        assert value(file(text), 2, start=0, columns=POSITIONS, rewards=file(BY_ACTION)) == 5.5
    both = {**POSITIONS, "rewards.state": 1, "rewards.action": 2, "reward": 3}
    bare = file(BY_ACTION.partition("\n")[2])
    assert value(file(MOVES), 2, start=0, columns=both, rewards=bare) == 5.5


@pytest.mark.parametrize(("low", "high"), [("low", "high"), ("P", "N"), ("1", "2")])
def test_a_column_for_each_next_state(file, low, high):
    text = f"state,action,{low},{high},reward\n{low},wait,0.5,0.5,1\n{high},wait,,1,3\n"
    for table in (file(text), file(text.replace(",", ";").replace(".", ","))):
        assert value(table, 2, start=low) == 3
    assert value(pd.read_csv(io.StringIO(text)), 2, start=low) == 3


def test_an_untidy_matrix(file):
    text = "State,Action,LOW,sold,Reward\n,,%,%,EUR\nlow,wait,50,50,1\nTotal,,50,50,1\n"
    with pytest.warns(Notice) as notices:
        assert value(file(text), 2) == 1.5
    assert "next states that end the episode: 'sold'" in str(notices[2].message)


def test_totals_and_units_are_skipped(file):
    rows = "s,near,t,50,-10\ns,near,t,50,-30\ns,far,t,100,-18\n"
    for total in ("Total,,,200,-58", ",Grand total:,,,-58", ",,,200,-58"):
        with pytest.warns(Notice) as notices:
            assert value(file(f"{HEADER},,,%,[EUR]\n{rows}{total}\n")) == -14
        assert "row 2 was skipped" in str(notices[0].message)
        assert "skipped the total in row 6" in str(notices[1].message)
    assert value(file(HEADER + "Total,x,t,1,3\n")) == 3


def test_stacked_models_are_refused(file):
    rows = "".join(f"{2 * n + i},{n},s,x,t{i},0.5,{n}\n" for n in range(3) for i in range(2))
    with pytest.raises(InputError, match="several models, which column 'sample' tells apart"):
        read_table(file("id,sample," + HEADER + rows))


def test_normal_forms_are_one_label(file):
    assert value(file(HEADER + "a,x,caf\u00e9,1,1\ncafe\u0301,x,b,1,2\n"), start="a") == 3


@pytest.mark.parametrize("heading", ["Fuel cost", "FuelCost", "cost2", "costs", "toll"])
def test_a_second_cost_column_gets_a_notice(file, heading):
    with pytest.warns(Notice, match=f"'{heading}' is not used: the cost is column 'cost' alone"):
        read_table(file(f"state,action,next,p,cost,{heading}\na,x,b,1,1,2\n"))


def test_typing_slips_reach_python_users(file):
    with pytest.warns(Notice, match="did you mean 'Tuesday'"):
        read_table(file(HEADER + "Monday,x,Tuesdy,1,0\nTuesday,x,sold,1,0\n"))
