import csv
import json
import sys
from pathlib import Path

import numpy as np
import openpyxl
import pytest
from matplotlib.figure import Figure

from smdp_experiments.reports.measurements.figures import draw_returns
from smdp_gym import Model

EXITS = ("simulate", "SMDPRouting-v0", "--set", "roads=three-exits")
RULES = """
import numpy as np
import planners

print("loading")
cheap = planners.offer_policy(lambda offer: offer.reward >= -10)


def never(observations):
    return np.zeros(len(observations))


def on_features(observations):
    assert observations.dtype == np.float32
    return np.ones(len(observations))


def broken(observations):
    return 1 / 0


class Patient:
    def predict(self, observations, state=None, episode_start=None, deterministic=True):
        seen = np.zeros(len(observations)) if state is None else state[0]
        seen = seen if episode_start is None else np.where(episode_start, 0, seen)
        return (seen >= 1).astype(int), (seen + 1,)


patient = Patient()
"""


@pytest.fixture(autouse=True)
def rules(smdp, monkeypatch):
    monkeypatch.syspath_prepend(Path.cwd())
    sys.modules.pop("my_rules", None)  # It would lead to an earlier test's folder.
    Path("folder").mkdir()
    for name in ("my_rules.py", "folder/other.py"):
        Path(name).write_text(RULES)


@pytest.mark.parametrize(
    ("options", "value"),
    [
        ("--policy my_rules:cheap", 0.5 * -10 + 0.35 * -8 + 0.15 * -17),
        ("--policy my_rules.py:never", -17),
        ("--policy folder/other.py:never", -17),
        ("--against my_rules:never", 6.65),
        ("--policy my_rules:on_features --set observation=features", -20),
        ("--set observation=discrete", -10.35),
    ],
)
def test_a_users_policy(smdp, options, value):
    result = smdp(*EXITS, *options.split(), "--json").json
    assert result["value"] == pytest.approx(value)
    assert abs(result["mean"] - value) < 4 * result["stderr"]


def test_quantiles_are_of_real_returns_under_variance_reduction(smdp):
    result = smdp(*EXITS, "--variance-reduction", "--plot", "returns.png", "--json").json
    assert (result["mean"], result["stderr"]) == pytest.approx((-10.35, 0))
    # It pays 35, 10, 8 and 5 with probabilities 0.06, 0.5, 0.35 and 0.09.
    assert result["quantiles"] == {"5%": -35, "50%": -10, "95%": -5}
    assert Path("returns.png").read_bytes().startswith(b"\x89PNG")


def test_a_policy_with_memory_has_no_exact_value(smdp):
    options = (*EXITS, "--policy", "my_rules:patient", "--episodes", 500)
    result = smdp(*options, "--json").json
    assert result["value"] is None
    assert abs(result["mean"] - (0.7 * -8 + 0.3 * -40)) < 4 * result["stderr"]
    assert "None" not in smdp(*options).out


@pytest.mark.parametrize("options", ["", "--precision 1", "--against my_rules:never"])
def test_the_figures_are_those_of_the_recorded_episodes(smdp, options):
    command = (*EXITS, "--policy", "random", "--episodes", 400, *options.split(), "--json")
    result = smdp(*command, "--record", "log.csv").json
    with open("log.csv", newline="") as file:
        rows = list(csv.DictReader(file))
    assert len({row["episode"] for row in rows}) == result["episodes"]
    if result["against"] is None:
        total = sum(float(row["reward"]) for row in rows)
        assert result["mean"] == pytest.approx(total / result["episodes"])


def test_a_workbook_of_episodes_opens(smdp):
    smdp(*EXITS, "--episodes", 20, "--record", "log.xlsx")
    header, *rows = openpyxl.load_workbook("log.xlsx").active.values
    assert sum(row[header.index("terminated")] for row in rows) == 20
    assert json.loads(rows[0][header.index("next_observation")])[3] == 1  # the epoch


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("my_rules:broken", "failed at line 19 of my_rules.py: ZeroDivisionError"),
        ("my_rules:absent", "no attribute 'absent'"),
        ("my_rules:Patient", "name an instance"),
        ("no_such_rules:cheap", "no module no_such_rules"),
    ],
)
def test_an_error_in_a_users_policy_is_one_line(refused, name, message):
    Path("my_rules.py").write_text(RULES.replace('print("loading")', ""))
    assert message in refused(*EXITS, "--policy", name)


def test_evenly_spaced_returns_give_a_level_histogram(tmp_path, monkeypatch):
    figures, quantiles = [], {"5%": 0, "50%": 0, "95%": 0}
    monkeypatch.setattr(Figure, "savefig", lambda figure, *_, **__: figures.append(figure))

    def counts(returns):
        draw_returns(tmp_path / "h.png", "", "", returns, 0, quantiles)
        return [round(bar.get_height() * len(returns)) for bar in figures[-1].axes[0].patches]

    assert set(counts(np.arange(1000.0))[:-1]) == {17}
    assert counts(np.array([0.1 + 0.2, 0.3, 1.0])) == [2, 1]


def test_recorded_episodes_that_missed_a_rare_prize_get_a_notice(smdp):
    rows = [("s", "a", "e", 1 - 2e-6, 1), ("s", "a", "e", 2e-6, 1e6)]
    Model.from_outcomes(rows, 1).save("prize.smdp")
    result = smdp("simulate", "prize.smdp", "--episodes", 50, "--record", "steps.csv")
    assert "the interval has no width" in result.err
