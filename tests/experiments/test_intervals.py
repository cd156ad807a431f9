"""Intervals over seeds reach their level, or are not given."""

import csv
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import stats
from seed_coverage import experiments, improvement_coverage, our_coverage

from smdp_experiments.bench.reporting import drawing, figures, paper
from smdp_experiments.bench.reporting.intervals import (
    Scale,
    Statistic,
    estimate,
    probability_of_improvement,
    share_reaching,
)
from smdp_experiments.bench.reporting.standings import NO_INTERVAL, scale_of, standings
from smdp_experiments.bench.results.folder import read_results
from smdp_experiments.bench.results.reference import reference_results

FIXTURES = Path(__file__).parents[1] / "fixtures"


@pytest.mark.sliced(every=4)
@pytest.mark.parametrize("tasks", [1, 10])
@pytest.mark.parametrize("scores", ["normal", "skewed", "bounded", "fails 30%, exact ties"])
def test_the_interquartile_mean_is_covered_at_five_seeds(scores, tasks):
    assert our_coverage(*experiments(scores, tasks, 5, 600)) >= 0.95


def test_failures_that_five_seeds_can_miss_are_covered_at_twenty():
    assert our_coverage(*experiments("fails 30%", 1, 20, 600)) >= 0.95


@pytest.mark.parametrize("is_rival_steady", [True, False])
@pytest.mark.parametrize("chance", [0.02, 0.6, 0.9])
@pytest.mark.parametrize("tasks", [1, 4])
def test_the_probability_of_improvement_is_covered(tasks, chance, is_rival_steady):
    assert improvement_coverage(chance, tasks, is_rival_steady, 600) >= 0.95


def test_a_profile_is_covered_on_tasks_with_unequal_seeds_and_chances():
    def runs(successes, seeds):
        return np.arange(seeds) < successes

    counts = [(first, second) for first in range(6) for second in range(13)]
    found = [share_reaching([runs(first, 5), runs(second, 12)], 1) for first, second in counts]
    _, low, high = np.array(found).T
    first, second = np.array(counts).T
    for one in np.linspace(0, 1, 21):
        for other in np.linspace(0, 1, 21):
            chances = stats.binom.pmf(first, 5, one) * stats.binom.pmf(second, 12, other)
            truth = (one + other) / 2
            assert chances @ ((low <= truth) & (truth <= high)) >= 0.95


def test_the_intervals_against_scipy():
    runs = np.array([100.0, 1, 2, 6, -50])
    low, high = stats.ttest_1samp(runs, 0).confidence_interval()
    margin = (high - low) / 2 * 5 / 3  # Three of the five runs are kept.
    assert estimate([runs], Scale()) == pytest.approx((3, 3 - margin, 3 + margin))
    exact = stats.binomtest(2, 5).proportion_ci()
    assert share_reaching([runs], 6) == pytest.approx((0.4, *exact))
    assert probability_of_improvement([runs], [np.full(9, 4.0)]) == pytest.approx((0.4, *exact))


def test_many_seeds_give_nearly_the_interval_of_tukey_and_mclaughlin():
    runs = np.random.default_rng(0).standard_cauchy(20_000)
    middle, low, high = estimate([runs], Scale())
    theirs = stats.mstats.trimmed_mean_ci(runs, (0.25, 0.25)) - middle
    assert [low - middle, high - middle] == pytest.approx(theirs, rel=0.05)


def test_differences_between_tasks_are_no_noise():
    runs = np.arange(5.0)
    near, far = (estimate([runs, runs + gap], Scale()) for gap in (0, 1000))
    assert far.high - far.low == pytest.approx(near.high - near.low)


@pytest.mark.parametrize(("seeds", "is_given"), [(1, False), (4, False), (5, True)])
def test_every_task_needs_five_seeds(seeds, is_given):
    groups = [np.arange(9.0), np.arange(float(seeds))]
    found = estimate(groups, Scale()), share_reaching(groups, 2)
    for statistic in (*found, probability_of_improvement([groups[0]] * 2, groups)):
        assert statistic.middle is not None
        assert (statistic.low is not None) == (statistic.high is not None) == is_given


def test_tied_seeds_claim_no_certainty():
    rounding = 1e-15 * np.arange(5)
    assert estimate([rounding, np.ones(5)], Scale())[1:] == (None, None)
    assert estimate([rounding], Scale(unit=1e-14)).low is not None
    assert share_reaching([np.ones(5)], 1) == pytest.approx((1, 0.025 ** (1 / 5), 1))


def test_an_interval_ends_at_the_optimum_but_not_at_a_networks_plan():
    runs = np.array([0.0, 0.9, 1, 1, 1])
    results = reference_results()
    assert estimate([runs], scale_of(results, "routing-v0", "score")).high == 1
    assert estimate([1 - runs], scale_of(results, "routing-v0", "regret")).low == 0
    assert estimate([runs + 0.01], scale_of(results, "routing-v0", "score")).high == 1.01
    for task in ("hotel-4-v0", "all"):
        assert estimate([runs], scale_of(results, task, "score")).high > 1.5


def test_a_score_and_a_regret_have_the_same_interval():
    results = reference_results()
    task = results.settings.tasks["investment-v0"]
    for row in standings(results, "investment-v0"):
        regrets = [row.regret_high, row.regret_low]
        scores = [task.references.score(task.optimal - regret) for regret in regrets]
        assert [row.score_low, row.score_high] == pytest.approx(scores)


def test_two_seeds_get_no_interval_anywhere(smdp, monkeypatch):
    monkeypatch.setattr(figures.Chart, "save", lambda *_: None)  # Drawing takes seconds.
    command = "report", FIXTURES / "results-v2", "--out", "page.html"
    for row in smdp(*command, "--paper", "paper", "--json").json["standings"]:
        assert [row[key] for key in row if key.endswith(("_low", "_high"))] == [None] * 8
    with open("paper/curves.csv", newline="") as file:
        assert {row["y_low"] + row["y_high"] for row in csv.DictReader(file)} == {""}
    assert "$[" not in Path("paper/table.tex").read_text()
    for path in ("paper/table.tex", "paper/captions.tex", "page.html"):
        assert NO_INTERVAL in Path(path).read_text("utf-8")
    assert NO_INTERVAL in smdp(*command).out


def test_five_seeds_get_intervals_in_the_latex_table():
    table = paper._table(paper._in_one_order(read_results(FIXTURES / "results-v5")))
    line = next(each for each in table.splitlines() if "q-learning" in each)
    assert line.count("$[") == 4  # the score, the share and both regrets


def test_an_interval_between_two_gaps_is_drawn():
    curve = {1: Statistic(0.0), 2: Statistic(0.5, 0.2, 0.8), 3: Statistic(1.0)}
    figure = Figure()
    panel = drawing.Panel("task", {"agent": curve}, lambda axes: None)
    drawing.draw_panels([panel], {"agent": drawing.look("agent", 0, False)}, figure, False)
    (bar,) = figure.axes[0].collections[-1].get_segments()
    assert bar.tolist() == [[2, 0.2], [2, 0.8]]
