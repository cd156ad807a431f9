import warnings

import numpy as np
import pyarrow as pa
import pytest
from pyarrow import csv

import planners
from planners.histories.logs import Halves, judge_log
from smdp_gym import InputError, Model, Notice, read_table
from smdp_gym.files.tables.logs import log_of

pytestmark = pytest.mark.filterwarnings("ignore::smdp_gym.Notice")

COLUMNS = ("state", "action", "next_state", "count", "reward")
TRUTH = [
    (state, action, target, p / 4, reward + shift)
    for state, other in ("ab", "ba")
    for action, shift in (("x", 0), ("y", 0.3), ("z", 0.1 if state == "a" else -1))
    for target, p in ((state, 0.3), (other, 0.4), ("out", 0.3))
    for reward in (-2, 0, 1, 3)
]


def table(rows, columns=COLUMNS):
    return pa.Table.from_pylist([dict(zip(columns, row, strict=True)) for row in rows])


def sample(seed, n=120):
    shares = np.reshape([row[3] for row in TRUTH], (6, -1))
    counts = np.random.default_rng(seed).multinomial(n, shares).ravel().tolist()
    return [(*row[:3], count, row[4]) for row, count in zip(TRUTH, counts, strict=True)]


def covers(seed, **settings):
    log = log_of(read_table(table(sample(seed)), **settings))
    result, rule = judge_log(log), Halves(log).fit(False, False)
    value = planners.evaluate(Model.from_outcomes(TRUTH, **settings), rule).value
    return result.low <= value <= result.high


@pytest.mark.slow
def test_interval_covers_the_true_value_of_the_rule():
    settings = [{"horizon": 4}, {"horizon": None, "discount": 0.8}, {"horizon": None}]
    assert 0.9 <= np.mean([covers(seed, **settings[seed % 3]) for seed in range(120)]) < 0.99


@pytest.mark.parametrize("best_order", [False, True])
def test_value_is_the_rule_on_the_other_half(best_order):
    log = log_of(read_table(table(sample(1)), horizon=4))
    halves = Halves(log)
    plan = halves.fit(best_order, False)
    with warnings.catch_warnings(action="error"):  # Another viewing order would give a notice.
        expected = planners.evaluate(halves.held_model(plan.model), plan).value
    result = planners.held_out(table(sample(1)), 4, best_order=best_order)
    assert (result.value, result.fitted_value) == pytest.approx((expected, plan.value))
    assert result.n_fitted + result.n_held_out == 720


def test_noise_flatters_only_the_fitted_value():
    fitted, held = [], []
    for seed in range(40):
        rewards = np.random.default_rng(seed).normal(size=(20, 12))
        rows = [("s", "look", "far", 12, -99.0)]
        rows += [("s", f"go {k}", f"at {k}", 12, 0.0) for k in range(20)]
        rows += [(f"at {k}", "cash", "out", 1, r) for k in range(20) for r in rewards[k]]
        log = log_of(read_table(table(rows), start="s"))
        fitted.append(planners.solve(log.model).value)
        held.append(judge_log(log).value)
    assert np.mean(fitted) > 0.4
    assert abs(np.mean(held)) < 0.2


def test_epochs_share_the_error_of_undated_rows():
    rows = [("s", "x", "s", 5000, reward, None) for reward in (-1, 1)]
    rows += [("s", "x", "s", 5000, reward, 1) for reward in (7, 13)]
    result = planners.held_out(table(rows, (*COLUMNS, "epoch")), 3)
    # Two epochs pay the same mean, of deviation 1, and one pays another, of deviation 3.
    assert result.high - result.value == pytest.approx(1.96 * (13 / 5000) ** 0.5, rel=0.02)
    assert result.value == pytest.approx(10, abs=0.2)


def test_done_ends_the_episode():
    rows = [("s", "x", "s", 10**12, 1, done) for done in (False, True)]
    result = planners.held_out(table(rows, (*COLUMNS, "terminated")), None)
    assert result.value == pytest.approx(2, abs=1e-4)
    assert result.low < result.high


@pytest.mark.parametrize(("horizon", "discount"), [(2, 1), (None, 0.9), (None, 1)])
def test_only_what_the_rule_needs_must_be_seen_often(horizon, discount):
    rows = [("s", "x", "out", 50, 1), ("t", "y", "out", 1, 5)]
    assert planners.held_out(table(rows), horizon, start="s", discount=discount).value == 1
    with pytest.warns(Notice, match="too short.*state 't', action 'y', which has 1 obs"):
        assert planners.held_out(table(rows), horizon, discount=discount) is None


def test_what_cannot_be_halved():
    with pytest.warns(Notice, match="whole numbers"):
        assert planners.held_out(table([("s", "x", "out", 50.5, 1)])) is None
    loop = [("s", "x", "s", 30, -1), ("s", "x", "out", 1, 0)]
    with pytest.warns(Notice, match="too short.*on half of it"):
        assert planners.held_out(table(loop), None) is None
    with pytest.raises(InputError, match="needs a log"):
        planners.held_out(table([("s", "x", "out", 1, 1)], (*COLUMNS[:3], "p", "reward")))


def test_command(smdp):
    csv.write_csv(table(sample(0)), "log.csv")
    result = smdp("solve", "log.csv", "--horizon", 4, "--json")
    expected = planners.held_out("log.csv", 4)._asdict() | {"plan": "sequential"}
    assert list(result.json.items())[-1] == ("held_out", expected)
    assert result.err.count("read as a log") == 1
    out = smdp("solve", "log.csv", "--horizon", 4, "--best-order", "--max-density", 1).out
    assert "95% interval" in out
    assert "best-order rule without caps" in out
    csv.write_csv(table(sample(0, 6)), "short.csv")
    result = smdp("solve", "short.csv", "--horizon", 4, "--json")
    assert result.json["held_out"] is None
    assert "too short" in result.err
    assert "held_out" not in smdp("solve", "SMDPRouting-v0", "--json").json


def test_a_log_as_the_model_of_an_environment_id(smdp, tmp_path):
    csv.write_csv(table(sample(1)), path := tmp_path / "log.csv")
    expected = planners.held_out(path, 4).value
    result = smdp("solve", "SMDP-v0", "--set", f"model={path}", "--horizon", "4", "--json")
    assert result.json["held_out"]["value"] == pytest.approx(expected)


def test_a_log_that_a_python_file_reads(smdp, tmp_path):
    csv.write_csv(table(sample(1)), path := tmp_path / "log.csv")
    code = "import smdp_gym\n\ndef problem():\n    return smdp_gym.read_table('log.csv', 4)\n"
    (tmp_path / "mine.py").write_text(code)
    found = smdp("solve", "mine.py:problem", "--json").json["held_out"]
    assert found["value"] == planners.held_out(path, 4).value
