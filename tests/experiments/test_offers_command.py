import re
from pathlib import Path

import numpy as np
import pytest

import planners
import smdp_gym

RESULTS = "promised", "earned", "accept_all", "fixed_cutoff", "hindsight", "episodes"
RESULTS += "schedule", "recommended", "fits", "left_out"
SHIFT = "offers", "h.csv", "--reward", "fare", "--size", "minutes"
BUY = "offers", "h.csv", "--cost", "price", "--horizon", 20, "--must-fill"


def write(**columns):
    rows = [columns, *zip(*columns.values(), strict=True)]
    Path("h.csv").write_text("".join(",".join(map(str, row)) + "\n" for row in rows))


def words(result):
    assert result.status == 0, result.err
    return " ".join(result.out.split())


def wandering(count=4000):
    return (100 + np.random.default_rng(1).normal(size=count).cumsum() / 4).round(2)


def test_the_sample_history_gives_the_librarys_answer_without_building_a_model(smdp, monkeypatch):
    assert "made-up" in smdp("template", "h.csv", "--history").out
    fares, minutes = np.loadtxt("h.csv", delimiter=",", skiprows=1, usecols=(1, 2)).T
    terms = {"capacity": 60, "sizes": minutes, "wait": 3}
    value, test = (
        planners.solve(smdp_gym.offers(fares, **terms)).value,
        planners.backtest(fares, **terms),
    )
    monkeypatch.delattr("smdp_gym.problems.offers.assemble")
    result = smdp(*SHIFT, "--capacity", 60, "--wait", 3, "--date", "date", "--json")
    assert (result.err, result.json["value"]) == ("", pytest.approx(value))
    expected = {name: getattr(test, name) for name in RESULTS}
    assert result.json["backtest"] == {**expected, "gain_interval": list(test.gain_interval)}


def test_a_fixed_cutoff_is_recommended_only_if_it_does_as_well(smdp):
    smdp("template", "h.csv", "--history")
    shift = *SHIFT, "--capacity", 240, "--wait", 3
    text = words(smdp(*shift))
    assert text.startswith("The rule beat taking everything")
    rate = re.search(r"at least ([\d.]+) a minute\. This figure is fitted on all 5,000", text)[1]
    assert float(rate) == pytest.approx(smdp(*shift, "--json").json["fixed_rate"], rel=0.01)
    write(bid=np.random.default_rng(0).random(20_000))
    bids = "offers", "h.csv", "--reward", "bid", "--horizon", 5
    assert "easier to follow" not in words(smdp(*bids))
    assert smdp(*bids, "--json").json["recommended"] == "rule"


def test_wandering_prices_gain_nothing_and_the_reason_is_given_once(smdp):
    write(price=wandering())
    result, signed = smdp(*BUY), smdp(*BUY, "--json")
    text = words(result)
    assert text.startswith("The rule did not beat")
    assert "not statistically significant" in text
    assert (text + result.err).count("depends on the one before") == 1
    assert "--levels 20" in text
    assert "--window 200" in text
    assert "average -" not in text
    assert f"The rule paid {-signed.json['backtest']['earned']:.2f}" in text
    assert signed.json["value"] < 0
    assert signed.err.count("--levels 20") == 1
    assert "for each of 20 levels" in words(smdp(*BUY, "--levels", 20))


def test_a_gain_that_fails_the_cautious_test_is_reported_but_not_recommended(smdp):
    generator = np.random.default_rng(0)
    prices = np.repeat(generator.normal(100, 20, 100), 20) + generator.normal(size=2000)
    prices[5] = 900  # One such price, had it been taken, would undo all savings.
    write(price=(prices - np.arange(2000) % 20 / 10).round(2))
    result, text = smdp(*BUY, "--json").json, words(smdp(*BUY))
    low, high = result["backtest"]["gain_interval"]
    assert (low > 0, result["recommended"]) == (True, None)
    assert f"less an episode (95% interval {low:.2f} to {high:.2f}), but with offers that" in text
    assert "it is fine to take the first offer of each episode" in text


def test_a_warning_fits_what_the_rule_earned(smdp):
    write(bid=(np.random.default_rng(0).normal(100, 10, 1000) + np.arange(1000) / 40).round(2))
    text = words(smdp("offers", "h.csv", "--reward", "bid", "--capacity", 3, "--horizon", 10))
    assert "did better than it promised" in text
    assert "too much" not in text


def test_a_short_history_still_gives_its_rule(smdp):
    write(price=[1, 2, 6])
    command = "offers", "h.csv", "--cost", "price", "--horizon", 3, "--must-fill"
    text = words(smdp(*command))
    # The last offer costs 3 on average, so the second is worth (1 + 2 + 3) / 3.
    assert text.startswith("The history is too short")
    assert "takes 60 rows" in text
    assert (
        "costs at most 2.0. Later, at offer 2 of 3, take an offer that costs at most 3.0." in text
    )
    result = smdp(*command, "--json")
    assert (result.json["value"], result.json["backtest"]) == (pytest.approx(-5 / 3), None)
    assert "could not be tested" in result.err
    assert smdp(*command, "--window", 1, "--json").json["value"] == -6


def test_a_finer_unit_keeps_capacity_and_wait_in_the_files_unit(smdp):
    write(fare=[12, 30, 7, 18, 45], minutes=[0.2, 0.5, 0.1, 0.4, 0.9])
    fine = smdp(*SHIFT, "--capacity", 2, "--wait", 0.1, "--size-unit", 0.1, "--json")
    assert fine.json["value"] == pytest.approx(81.63320737906687, rel=1e-13)
    assert "rounded" not in fine.err
    assert smdp(*SHIFT, "--capacity", 2, "--wait", 1).err.count("--size-unit 0.1") == 1


def test_the_output_files_are_written(smdp):
    write(price=wandering(600))
    files = {"--cutoffs": "c.csv", "--plot": "p.png", "--page": "p.html", "--save": "m.smdp"}
    result = smdp(*BUY, *(word for pair in files.items() for word in pair), "--json")
    assert all(Path(name).stat().st_size for name in files.values())
    assert smdp("solve", "m.smdp", "--json").json["value"] == pytest.approx(result.json["value"])


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--capacity 9", "give --horizon or --wait"),
        ("--capacity 2 --must-fill", "--must-fill needs --horizon"),
        (
            "--capacity 2 --wait 1 --horizon 3 --must-fill",
            "--must-fill cannot be combined with --wait",
        ),
        ("--capacity 9 --wait 1e30", "--wait 1e+30 is too large"),
        ("--capacity 9 --wait 1 --levels 500000000", "--levels asks for more levels than"),
        ("--capacity 9 --horizon 2 --must-fill", "--must-fill cannot fill a capacity of 9"),
        ("--capacity 9 --wait 0.5", "--wait 0.5 is not a multiple of 1: give a --size-unit"),
        ("--capacity nan --wait 1", "--capacity must be a number of at least 1"),
        ("--wait 1 --size-unit 0", "--size-unit must be a number above 0"),
        ("--wait 1 --size-unit 0.5", "the smallest size is 2, and --capacity is 1"),
        ("--wait 1 --cost fare", "one of --reward COLUMN and --cost COLUMN"),
        ("--capacity 9 --wait 1 --holdout 1", "holdout must lie between 0 and 1"),
        ("--wait 1 --cutoffs h.csv", "would overwrite"),
    ],
)
def test_bad_terms_are_refused_by_their_flags(refused, flags, message):
    write(fare=[12, 30], minutes=[2, 5])
    assert message in refused(*SHIFT, *flags.split())


def test_a_small_negative_size_is_not_rounded_away(refused):
    write(fare=[12, 30], minutes=[2, -0.5])
    assert "negative" in refused(*SHIFT, "--capacity", 9, "--wait", 1)


def test_large_amounts_with_a_small_spread_keep_the_digits_that_matter(smdp):
    prices = 1_234_567 + np.random.default_rng(0).random(400).round(2)
    write(price=prices)
    text = words(smdp("offers", "h.csv", "--cost", "price", "--horizon", 2, "--must-fill"))
    # The next cent up would be above the cut-off, which is the mean.
    limit = np.floor(prices.mean() * 100) / 100
    assert f"at the start, take an offer that costs at most {limit:,.2f}." in text


def test_offers_of_size_zero_get_a_notice_and_a_hopeless_history_no_other_reason(smdp):
    write(fare=[10, 5] * 40, minutes=[1, 0] * 40)
    result = smdp(*SHIFT, "--horizon", 2)
    assert "40 of 80 offers pay and have size 0" in " ".join(result.err.split())
    assert "Even hindsight could not have done better. Nothing clearly beat" in words(result)
