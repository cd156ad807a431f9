import csv
import json
import re
from pathlib import Path

import numpy as np
import pytest
from browser import drive

import planners
import smdp_gym
from planners.histories.backtest import count_blocks, run_backtest
from planners.histories.fitting import fit
from planners.histories.rows import History
from smdp_gym.problems.offers import EpisodeSettings, history_model, level_model

TITLE = "</script><img src=x onerror=alert(1)> $x^$.csv"
PRICES = np.random.default_rng(0).lognormal(3, 0.4, 301)
PRICES = PRICES[1:] + PRICES[:-1]  # Neighbours are alike, so the levels differ.
SIZES, ONES = np.random.default_rng(1).choice([0, 1, 2, 4], 300), np.ones(300, int)
CASES = {
    "stock": History(PRICES, ONES, EpisodeSettings(3, 5, 0, False, 0.9)),
    "buying": History(-PRICES, ONES, EpisodeSettings(2, 5, 0, True, 1.0)),
    "shift": History(PRICES, SIZES, EpisodeSettings(9, None, 1, False, 1.0)),
    "budget": History(PRICES, SIZES, EpisodeSettings(6, 4, 0, False, 0.9)),
}
DRIVER = """<script>
const seen = QUESTIONS.map(question => {
  ["left", "offer", "size", "amount"].forEach((id, i) => element(id).value = question[i]);
  element("amount").dispatchEvent(new Event("input", {bubbles: true}));
  return element("verdict").textContent;
});
const shown = [document.querySelector("h1").textContent, document.images.length];
const text = [...document.querySelectorAll("p")].map(each => each.textContent).join(" ");
const cells = [...document.querySelectorAll("td")].map(cell => cell.textContent);
document.body.innerHTML = "<pre id=seen></pre>";
element("seen").textContent = JSON.stringify([seen, shown, cells, text]);
</script>"""


def command(history, levels=1, unit=1.0, **paths):
    """Write the history in the current folder, and give the command that reads it."""
    episode = history.episode
    amount, sign = ("cost", -1) if episode.must_fill else ("reward", 1)
    Path(TITLE).parent.mkdir(exist_ok=True)
    rows = np.column_stack([sign * history.rewards, (history.sizes * unit).round(9)])
    np.savetxt(TITLE, rows, "%.17g", ",", header="amount,size", comments="")
    flags = {amount: "amount", "levels": levels, "horizon": episode.horizon, **paths}
    flags.update(capacity=round(episode.capacity * unit, 9), wait=episode.wait * unit)
    flags["discount"] = episode.discount
    if (history.sizes != 1).any():
        flags |= {"size": "size", "size-unit": unit}
    words = [f"--{flag}={value}" for flag, value in flags.items() if value is not None]
    return "offers", TITLE, *words, *["--must-fill"] * episode.must_fill


@pytest.fixture
def write(smdp):
    """Run the command, and give the rule that it should have written."""

    def run(history, levels=1, unit=1.0, **paths):
        result = smdp(*command(history, levels, unit, **paths))
        assert result.status == 0, result.err
        return fit(history, 0, len(history.rewards), levels)

    return run


def read(path):
    with path.open(newline="") as file:
        return list(csv.DictReader(file))


@pytest.mark.parametrize("name", CASES)
def test_the_table_has_the_cutoffs_of_the_solved_model(name, write, tmp_path):
    history = CASES[name]
    write(history, cutoffs=tmp_path / "c.csv", save=tmp_path / "m.smdp")
    rows, plan = read(tmp_path / "c.csv"), planners.solve(smdp_gym.load(tmp_path / "m.smdp"))
    solved = plan.cutoffs()
    assert list(rows[0])[:5] == solved.column_names
    expected = {tuple(row.values())[:4]: row["cutoff"] for row in solved.to_pylist()}
    written = {
        (int(row["epoch"] or 0), int(row["state"]), row["action"], int(row["next_state"])): float(
            row["cutoff"]
        )
        for row in rows
    }
    assert {key: written[key] for key in expected} == pytest.approx(expected)
    if history.sizes is ONES:
        assert len(rows) == len(expected)
    else:
        assert {row["size"] for row in rows} == set("01234")


def test_the_table_is_in_the_users_units_and_costs(write, tmp_path):
    path = tmp_path / "c.csv"
    write(CASES["shift"], unit=0.1, cutoffs=path)
    assert [read(path)[-2][key] for key in ("state", "size", "next_state")] == ["0.9", "0.3", "0.5"]
    rule = write(CASES["buying"], levels=3, cutoffs=path)
    for row in read(path):
        low, high = float(row["cost_above"] or 0), float(row["cost_up_to"] or np.inf)
        inside = (low < PRICES) & (high >= PRICES)
        assert (inside == (rule.levels.level_of(-PRICES) == int(row["level"]))).all()
        place = int(row["epoch"]), int(row["state"]), int(row["level"])
        assert float(row["highest_cost"]) == -rule.cutoffs()[place]


@pytest.mark.parametrize("name", CASES)
def test_the_saved_model_with_levels_has_the_rules_value(name, write, tmp_path):
    rule = write(CASES[name], levels=3, save=tmp_path / "m.smdp")
    with pytest.warns(smdp_gym.Notice, match="two epochs"):
        model = smdp_gym.load(tmp_path / "m.smdp")
    assert planners.solve(model).value == pytest.approx(rule.value)


def test_what_is_too_large_is_refused(refused, tmp_path, monkeypatch):
    long = History(PRICES[:3], ONES[:3], EpisodeSettings(1000, 1100, 0, False, 1.0))
    assert "1,100,000 cut-offs, too many for xlsx" in refused(*command(long, cutoffs="c.xlsx"))
    monkeypatch.setattr("smdp_experiments.reports.history.page.MOST_NUMBERS", 10)
    assert "a page holds 10 values" in refused(*command(CASES["stock"], page="p.html"))
    assert [path.name for path in tmp_path.iterdir()] == ["<"]


def test_a_picture_needs_no_model_and_says_if_the_rule_is_untested(write, tmp_path, monkeypatch):
    monkeypatch.delattr("smdp_experiments.reports.history.files.history_model")
    write(
        History(PRICES[:30], ONES[:30], EpisodeSettings(20, None, 2, False, 1.0)),
        plot=tmp_path / "p.svg",
    )
    assert "The rule is untested" in (tmp_path / "p.svg").read_text("utf-8")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "levels", "unit"), [("buying", 1, 1), ("shift", 1, 0.1), ("budget", 3, 1)]
)
def test_the_page_answers_as_the_solved_model_does(name, levels, unit, write, tmp_path):
    history, page = CASES[name], tmp_path / "p.html"
    episode = history.episode
    result, _ = run_backtest(history, count_blocks(history, 0.5), None, levels, 20)
    rule = write(history, levels, unit, page=page)
    rows, sign = (history.rewards, history.sizes, episode), -1 if episode.must_fill else 1
    plan = planners.solve(level_model(*rows, rule.levels) if levels > 1 else history_model(*rows))

    def takes(epoch, left, size, reward):
        after, level = max(left - size - episode.wait, 0), int(rule.levels.level_of(reward))
        if levels == 1:
            return size <= left and plan.accepts(left, "take", after, reward, epoch)
        move = (left, "at", level), "take", (after, "after", level)
        return size <= left and plan.accepts(*move, reward, 2 * epoch)

    questions, expected = [[1, 1, 1, "1,000"], [99, 1, 1, 1], ["", 1, 1, 1]], ["", "", ""]
    for size in np.unique(history.sizes).tolist():
        for (epoch, left, _), cutoff in np.ndenumerate(rule.cutoffs(size)[:, 1:]):
            near = cutoff + np.array([-1e-9, 1e-9]) if np.isfinite(cutoff) else [-999.0, 999.0]
            for reward in map(float, (*near, *rule.levels.edges)):
                typed = round((left + 1) * unit, 9), epoch + 1, max(size - 0.5, 0) * unit
                questions.append([*typed, repr(sign * reward)])
                expected.append("Take" if takes(epoch, left + 1, size, reward) else "Pass")
    seen, shown, cells, _ = drive(page, DRIVER.replace("QUESTIONS", json.dumps(questions)))
    assert seen == expected
    assert shown == [TITLE, 1]
    assert float(cells[cells.index("The rule") + 1]) == pytest.approx(
        sign * result.earned, abs=0.005
    )


DAY = "<b>&day</b>"
HOURS = 6
FORECASTS = np.random.default_rng(2).normal(50, 10, (41, HOURS)).round(2)
ERRORS = np.random.default_rng(3).normal(0, 4, (40, HOURS)).cumsum(axis=1)
AMOUNTS = (FORECASTS[:-1] + ERRORS).round(2)
BUYING = "--cost=amount", "--capacity=2", "--must-fill"
SELLING = "--reward=amount", "--capacity=2", "--discount=0.9"
BUDGET = "--reward=amount", "--capacity=5", "--size=size"
SHIFT = "--reward=amount", "--capacity=8", "--size=size", "--wait=2"


def days(*flags):
    """Write 40 days and the forecasts of one more, and give the command that reads them."""
    lines = ["time,day,amount,forecast,size"]
    for (day, hour), forecast in np.ndenumerate(FORECASTS):
        time = np.datetime64("2024-01-01T00:00") + np.timedelta64(24 * day + 4 * hour, "h")
        amount = AMOUNTS[day, hour] if day < len(AMOUNTS) else ""
        lines.append(f"{time},{DAY}{day},{amount},{forecast},{1 + (day + hour**2) % 3}")
    Path("days.csv").write_text("\n".join(lines))
    return "offers", "days.csv", "--date=time", "--episode=day", *flags


def takes_in(plan, epoch, left, after, level, reward):
    """The answer of a saved model's plan; `level` is None if it has no levels."""
    if level is None:
        return plan.accepts(left, "take", after, reward, epoch)
    return plan.accepts((left, "at", level), "take", (after, "after", level), reward, 2 * epoch)


@pytest.mark.filterwarnings("ignore:.*two epochs")
@pytest.mark.parametrize(
    "flags",
    [
        BUYING,
        (*BUYING, "--forecast=forecast", "--levels=3"),
        (*SELLING, "--levels=3", "--window=50"),
        (*BUDGET, "--forecast=forecast"),
        (*SHIFT, "--forecast=forecast", "--levels=2"),
    ],
)
def test_with_a_calendar_the_table_and_the_saved_model_agree(flags, smdp):
    result = smdp(*days(*flags), "--cutoffs=c.csv", "--save=m.smdp", "--json")
    plan, rows = planners.solve(smdp_gym.load("m.smdp")), read(Path("c.csv"))
    assert plan.value == pytest.approx(json.loads(result.out)["value"])
    means = AMOUNTS[-9 if "--window=50" in flags else 0 :].mean(axis=0)
    expected = FORECASTS[-1] if "--forecast=forecast" in flags else means
    assert len(rows) > HOURS
    for row in rows:
        epoch, cutoff = int(row["epoch"]), float(row["cutoff"])
        amount = row.get("expected_cost") or row["expected_reward"]
        assert (row["position"], float(amount)) == (
            f"{4 * epoch:02}:00",
            pytest.approx(expected[epoch]),
        )
        level = int(row["level"]) if "level" in row else None
        move = epoch, int(row["state"]), int(row["next_state"]), level
        if "--size=size" not in flags or level is None:  # A level may lack a size.
            answers = [takes_in(plan, *move, max(cutoff, -1e6) + gap) for gap in (-1e-6, 1e-6)]
            assert answers == [cutoff == -np.inf, True]
        if "--must-fill" in flags:
            assert (row["schedule"] == "take") == (epoch in np.argsort(expected)[:2])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*two epochs")
def test_the_page_for_a_day_with_a_forecast_answers_as_the_solved_model_does(smdp, tmp_path):
    files = "--page=p.html", "--cutoffs=c.csv", "--save=m.smdp", "--plot=p.svg"
    screen = smdp(*days(*BUYING, "--forecast=forecast", "--levels=3"), *files).out
    plan, errors = planners.solve(smdp_gym.load("m.smdp")), FORECASTS[:-1] - AMOUNTS
    edges = np.sort(errors, None)[[80, 160]]
    questions, expected = [], []
    for row in read(Path("c.csv")):
        epoch, left = int(row["epoch"]), int(row["state"])
        cells = (row[key] for key in ("cost_above", "cost_up_to", "highest_cost"))
        limits = [float(cell) for cell in cells if cell not in ("", "inf")]
        for cost in np.add.outer(limits, [-1e-6, 1e-6]).ravel().tolist():
            level = int(np.sum(edges <= FORECASTS[-1, epoch] - cost))
            is_inside = (
                float(row["cost_above"] or "-inf") < cost <= float(row["cost_up_to"] or "inf")
            )
            assert is_inside == (level == int(row["level"]))
            questions.append([left, epoch + 1, "", repr(cost)])
            expected.append(
                "Take" if takes_in(plan, epoch, left, left - 1, level, -cost) else "Pass"
            )
    seen, _, cells, text = drive(
        tmp_path / "p.html", DRIVER.replace("QUESTIONS", json.dumps(questions))
    )
    assert seen == expected
    assert {"Take", "Pass"} == set(seen)
    assert f"the next episode, '{DAY}40'" in text
    assert ", ".join(f"{4 * hour:02}:00" for hour in sorted(np.argsort(FORECASTS[-1])[:2])) in text
    verdict, advice, *_, warnings = (" ".join(each.split()) for each in screen.split("\n\n"))
    assert f"{verdict} {advice}" in text
    assert warnings.split(" Cut-offs:")[0] in text
    assert "The schedule" in cells
    assert "The schedule" in Path("p.svg").read_text("utf-8")


@pytest.mark.slow
def test_large_sizes_and_losses_read_plainly(smdp):
    sizes = np.random.default_rng(0).integers(1000, 35_000, 200)
    falling = np.geomspace(30_000, 100, 200).round()
    np.savetxt("l.csv", np.c_[falling, sizes], "%d", ",", header="amount,size", comments="")
    flags = "--reward=amount --size=size --size-unit=1000 --capacity=40000 --horizon=10"
    smdp("offers", "l.csv", *flags.split(), "--plot=p.svg", "--page=p.html")
    labels = re.findall("<!-- (.*) -->", Path("p.svg").read_text("utf-8"))
    assert "30,000" in labels
    assert any(label.startswith("lost ") for label in labels)
    assert not any(re.match("\N{MINUS SIGN}|[0-9]{4}", label) for label in labels)
    example = re.findall('placeholder="([0-9]+)"', Path("p.html").read_text("utf-8"))
    assert list(map(int, example)) in np.c_[sizes, falling].tolist()
