"""Flags that no other quick test gives to the command, each with its effect."""

import sys
from pathlib import Path
from types import SimpleNamespace

import openpyxl
import pytest

from smdp_experiments.speed import timing

HEADER = ("state", "action", "next_state", "probability", "reward")


def write_csv(*rows):
    Path("t.csv").write_text("".join(",".join(map(str, row)) + "\n" for row in rows))


@pytest.fixture
def write_module(smdp, monkeypatch):
    """Write `flags_code.py`, and leave no trace of it in this process."""
    monkeypatch.setattr(sys, "path", list(sys.path))
    yield Path("flags_code.py").write_text
    sys.modules.pop("flags_code", None)


@pytest.mark.parametrize(("sheet", "reward"), [("Low", 1), ("High", 7)])
def test_sheet_picks_the_table(smdp, sheet, reward):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, amount in {"Low": 1, "High": 7}.items():
        table = book.create_sheet(title)
        table.append(HEADER)
        table.append(("a", "stay", "a", 1, amount))
    book.save("t.xlsx")

    result = smdp("solve", "t.xlsx", "--sheet", sheet, "--horizon", 2, "--json")
    assert result.json["value"] == 2 * reward


def test_heuristic_orders_more_actions_than_the_exact_search_takes(smdp):
    # In the listed order, the sure 6 is gone before any gamble is seen.
    sure = [("a", f"sure {n}", "end", 1, 6 - n / 10) for n in range(17)]
    gambles = [("a", f"gamble {n}", "end", 0.5, prize) for n in range(17) for prize in (-n, 10)]
    write_csv(HEADER, *sure, *gambles)
    command = ("solve", "t.csv", "--horizon", 1)

    exact = smdp(*command, "--best-order")
    assert exact.status == 1
    assert "--heuristic" in exact.err

    # At best, each gamble is seen in turn, and 6 is left if all of them lose.
    result = smdp(*command, "--heuristic", "--json").json
    assert result["best_order_value"] == pytest.approx(10 - 4 * 0.5**17, rel=1e-12)
    assert result["best_order_value"] > result["sequential_value"]


@pytest.mark.parametrize(("order", "latest"), [("day-first", 30), ("month-first", 20)])
def test_date_order_decides_which_row_is_the_latest(smdp, order, latest):
    write_csv(("day", "pay"), ("01/01/2024", 10), ("02/01/2024", 20), ("01/02/2024", 30))
    command = ("offers", "t.csv", "--reward", "pay", "--horizon", 1, "--window", 1, "--date", "day")
    assert smdp(*command, "--date-order", order, "--json").json["value"] == latest


@pytest.mark.parametrize(("next_state", "cutoff"), [("rich", -7), ("poor", 2)])
def test_next_state_picks_the_cutoff(smdp, next_state, cutoff):
    # Waiting is worth 3 in all. A move is worth its offer, and then 10 or 1.
    write_csv(
        HEADER,
        ("a", "move", "rich", 0.5, 0),
        ("a", "move", "poor", 0.5, 0),
        ("a", "wait", "poor", 1, 2),
        ("rich", "stay", "rich", 1, 10),
        ("poor", "stay", "poor", 1, 1),
    )
    command = ("explain", "t.csv", "--horizon", 2, "--state", "a", "--offer", 0, "--json")
    result = smdp(*command, "--next-state", next_state).json
    assert result["cutoff"] == pytest.approx(cutoff)
    assert result["accepts"] == (next_state == "rich")


def test_stochastic_lets_an_agent_sample(smdp, write_module):
    write_csv(HEADER, ("a", "take", "end", 1, 5), ("a", "leave", "end", 1, 1))
    write_module(
        "import numpy as np\n"
        "class Agent:\n"
        "    def predict(self, observations, deterministic):\n"
        "        return np.full(len(observations), int(deterministic)), None\n"
        "agent = Agent()\n"
    )
    command = ("simulate", "t.csv", "--horizon", 1, "--policy", "flags_code:agent", "--json")

    assert smdp(*command, "--episodes", 20).json["mean"] == 5
    assert smdp(*command, "--episodes", 20, "--stochastic").json["mean"] == 1


@pytest.mark.parametrize(("flags", "one_hot"), [((), False), (("--one-hot",), True)])
def test_one_hot_reaches_the_trainer(smdp, monkeypatch, flags, one_hot):
    """The trainer is a stand-in, since even importing torch takes seconds."""
    asked = []

    def train_ppo(*arguments, one_hot, callback):
        asked.append(one_hot)
        raise KeyboardInterrupt

    deep = SimpleNamespace(train_ppo=train_ppo, save_agent=None)
    callback = SimpleNamespace(RegretCallback=lambda model, every: None)
    monkeypatch.setitem(sys.modules, "smdp_experiments.agents.deep", deep)
    monkeypatch.setitem(sys.modules, "smdp_experiments.agents.callback", callback)
    monkeypatch.setattr("smdp_experiments.support.extras.find_spec", lambda name: True)

    smdp("compare", "SMDPRouting-v0", *flags)
    assert asked == [one_hot]


@pytest.mark.parametrize(("observation", "space"), [("discrete", "Discrete"), ("features", "Box")])
def test_observation_sets_what_a_benchmarks_agent_sees(
    smdp, no_workers, write_module, observation, space
):
    write_module(
        "from pathlib import Path\n"
        "def make(env, seed):\n"
        "    Path('space.txt').write_text(type(env.observation_space).__name__)\n"
        "    raise RuntimeError('that is all')\n"
    )
    command = ("bench", "--task", "routing-v0", "--agent", "flags_code:make", "--seeds", 1)

    smdp(*command, "--steps", 100, "--observation", observation)
    assert Path("space.txt").read_text() == space


@pytest.mark.parametrize("rounds", [1, 3])
def test_rounds_counts_the_timings(smdp, monkeypatch, rounds):
    comparison = timing.Comparison(ours=lambda: 1, peer=lambda: 1, check=lambda a, b: a == b)
    row = SimpleNamespace(work="nothing", peer="nobody", target=None, prepare=lambda: comparison)
    timed = []

    def seconds(call, repeats):
        timed.append(call)
        return 1.0

    monkeypatch.setattr("smdp_experiments.support.extras.find_spec", lambda name: True)
    monkeypatch.setattr("smdp_experiments.workflows.speed.all_rows", lambda _: {"tiny": row})
    monkeypatch.setattr(timing, "_warm_up", lambda call: 1)
    monkeypatch.setattr(timing, "_seconds", seconds)

    assert smdp("speed", "--row", "tiny", "--rounds", rounds).status == 0
    assert timed == [comparison.ours, comparison.peer] * rounds
