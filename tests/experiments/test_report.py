import csv
import html.parser
import json
import os
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from browser import drive
from matplotlib.figure import Figure
from scipy import stats

from smdp_experiments.bench.reporting import curves, drawing, figures, intervals, paper
from smdp_experiments.bench.reporting.amounts import amount
from smdp_experiments.bench.reporting.page import write_page
from smdp_experiments.bench.reporting.standings import all_standings
from smdp_experiments.bench.results.folder import Results, Run, read_results
from smdp_experiments.bench.results.reference import reference_results

FIXTURE = Path(__file__).parents[1] / "fixtures" / "results-v1"
ODD_NAME = '<b>&"'


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(FIXTURE, tmp_path / "results")


class Page(html.parser.HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.texts = [], []
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, text):
        self.texts.append(text)


def test_version_1_opens_whole():
    results = read_results(FIXTURE)
    assert json.loads((FIXTURE / "settings.json").read_text()) == results.settings.model_dump(
        mode="json", exclude_unset=True
    )
    files = [json.loads(path.read_text()) for path in FIXTURE.glob("runs/*")]
    assert len(files) == len(results.runs) == 12
    assert all(run.model_dump(mode="json", exclude_unset=True) in files for run in results.runs)
    for run in results.of("routing-v0", ODD_NAME):
        assert np.sum(run.losses.by_epoch_and_state) == pytest.approx(run.checkpoints[-1].regret)


@pytest.mark.slow
def test_the_page_in_a_browser(smdp, folder, tmp_path):
    browser = shutil.which("chromium") or shutil.which("chromium-browser")
    if browser is None and not os.environ.get("CI"):
        pytest.skip("needs chromium")
    assert smdp("report").status == 0
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking"
    flags += " disable-component-update disable-sync dump-dom" + " no-sandbox" * (os.geteuid() == 0)
    command = [browser, *(f"--{flag}" for flag in flags.split())]
    command += [f"--user-data-dir={tmp_path / 'profile'}", (folder / "report.html").as_uri()]
    page = Page(subprocess.run(command, capture_output=True, text=True, timeout=120).stdout)
    assert page.texts.count(ODD_NAME) >= 4
    assert not {"b", "script", "link"} & {tag for tag, _ in page.tags}
    images = [attributes["src"] for tag, attributes in page.tags if tag == "img"]
    assert len(images) == 10
    assert all(source.startswith("data:image/png") for source in images)
    text = "".join(page.texts)
    assert "ZeroDivisionError" in text
    assert "when it leads to" in text


def test_the_table_matches_the_runs(smdp, folder):
    assert smdp("report", folder, "--out", "out/page.html").status == 0
    with open("out/page.csv", newline="") as file:
        rows = {(row["task"], row["agent"]): row for row in csv.DictReader(file)}
    scores = [run.checkpoints[-1].score for run in read_results(folder).of("routing-v0", ODD_NAME)]
    row = rows["routing-v0", ODD_NAME]
    assert float(row["score"]) == pytest.approx(np.mean(scores))
    assert row["score_low"] == row["score_high"] == ""
    # A name that looks like a formula stays text, and an agent without results has no score.
    assert (rows["all", "'=broken"]["failed"], rows["all", "'=broken"]["score"]) == ("4", "")


def test_the_share_of_the_gain():
    results = read_results(FIXTURE)
    rows = {row.task: row for row in all_standings(results) if row.agent == ODD_NAME}
    share = (rows["routing-v0"].value + 32.5) / (32.5 - 22.3917)
    assert [rows[task].gain_share for task in ("routing-v0", "all")] == pytest.approx([share] * 2)
    assert rows["certain-grid-v0"].gain_share is rows["routing-v0"].online_regret is None


def test_curves_over_all_tasks():
    results = read_results(FIXTURE)
    runs = [run for run in results.runs if run.agent == ODD_NAME]
    scores = np.array([[point.score for point in run.checkpoints] for run in runs])
    curve = curves.learning_curve(results, "all", ODD_NAME, "score")
    assert [y.middle for y in curve.values()] == pytest.approx(stats.trim_mean(scores, 0.25))
    for level, share in curves.performance_profile(results, "all", ODD_NAME, "score").items():
        assert share.middle == pytest.approx(np.mean(scores[:, -1] >= level - 1e-9))
    assert len(figures.charts(results, "all")) == 6


def test_the_probability_of_improvement_is_mann_and_whitneys():
    ours, theirs = np.random.default_rng(0).integers(4, size=(2, 3, 7)).astype(float)
    chance = intervals.probability_of_improvement(list(ours), list(theirs))
    wins = stats.mannwhitneyu(ours, theirs, axis=1).statistic
    assert chance.middle == pytest.approx(wins.mean() / 49)
    assert chance.low < chance.middle < chance.high


@pytest.mark.slow
def test_files_for_a_paper_with_a_sampled_informed_agent(smdp, folder):
    settings = json.loads((folder / "settings.json").read_text())
    settings["agents"]["q-learning"]["baseline"] = "model-based"
    del settings["tasks"]["certain-grid-v0"]
    settings["tasks"]["routing-v0"].update(accept_all=-35.0, reject_all=-4000.0)
    (folder / "settings.json").write_text(json.dumps(settings))
    for path in folder.glob("runs/certain*"):
        path.unlink()
    for path in folder.glob("runs/*q-learning*"):
        run = json.loads(path.read_text()) | {"losses": None}
        for point in run["checkpoints"]:
            point.update(stderr=0.1, online_regret=point["steps"] * (1.0 + run["seed"]))
        path.write_text(json.dumps(run))
    # The table of release 1.0.0 is ours to replace.
    old = "task,agent,runs,failed,steps,score,score_low,score_high,median_score,value,regret\n"
    (folder / "report.csv").write_text(old)
    assert smdp("report", "--paper", "paper").status == 0
    files = Path("paper")
    assert len(list(files.glob("*.pdf"))) == len(list(files.glob("*.svg"))) == 8
    figure, table = files / "01-routing-v0_value.svg", files / "table.tex"
    assert "has a list of reward" not in figure.read_text()
    assert "routing-v0" in figure.read_text()
    for path in (files / "captions.tex", table, folder / "report.html"):
        assert "q-learning has a list of reward structures" in path.read_text()
        assert "Sampled by Monte Carlo" in path.read_text()
    assert "accept all" in figure.read_text()
    assert "reject all" not in figure.read_text()
    assert re.search(
        r"Off the scale: .*reject all \(-4,000\)", (files / "captions.tex").read_text()
    )
    assert r"\textless{}b\textgreater{}\&" in table.read_text()
    with open(files / "curves.csv", newline="") as file:
        *_, last = (row for row in csv.reader(file) if row[1] == "online-regret")
    assert last[2:8] == ["q-learning", "3000", "4500.0", "", "", "2"]
    assert paper._escaped(r"[a_b]--\%") == r"{[}a\_b{]}-{}-\textbackslash{}\%"


@pytest.mark.slow
def test_an_unfinished_folder_is_reported_as_such(smdp, folder):
    for path in sorted(folder.glob("runs/*"))[:-1]:
        path.unlink()
    assert smdp("report").status == 0
    assert "11 runs have not ended" in (folder / "report.html").read_text()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"version":1', '"version":6', "format version 6, and this release reads versions 1 to 5"),
        ('"seed":0', '"seed":"0"', "damaged at 'seed'"),
        ('"seed":0', '"seed":1', "does not match this folder's settings.json"),
        ('"steps":30,', '"steps":31,', "does not match this folder's settings.json"),
        ("{", "", "damaged at 'the file'"),
    ],
)
def test_a_damaged_run_is_named(refused, folder, old, new, message):
    (path,) = folder.glob("runs/routing-v0_q-learning_*_seed0.json")
    path.write_text(path.read_text().replace(old, new, 1))
    line = refused("report")
    assert path.name in line
    assert message in line


def test_another_folder_is_refused(refused):
    assert "is not a results folder" in refused("report", ".")


def test_the_mean_and_the_worst_task_show_what_the_interquartile_mean_hides():
    results = read_results(FIXTURE)
    task = results.settings.tasks["routing-v0"]
    point = results.of("routing-v0", ODD_NAME)[0].checkpoints[-1]
    ends = {"a": 1.0, "b": 1.0, "c": 1.0, "d": -1.0}
    gain = task.optimal - task.standard
    runs = [
        Run(task=name, agent="x", seed=0, checkpoints=[point.model_copy(update=figures)])
        for name, end in ends.items()
        for figures in [{"score": end / 2, "value": task.standard + end * gain}]
    ]
    changes = {"tasks": dict.fromkeys(ends, task), "agents": {"x": {}}}
    row = all_standings(Results(results.settings.model_copy(update=changes), runs))[-1]
    assert (row.gain_share, row.mean_gain_share, row.worst_gain_share) == pytest.approx(
        (1, 0.5, -1)
    )
    assert (row.score, row.mean_score, row.worst_score) == (0.5, 0.25, -0.5)
    assert row.worst_score_task == row.worst_gain_share_task == "d"


def test_readings_that_differ_by_task_name_their_tasks():
    results = read_results(FIXTURE.with_name("results-v4"))
    (first, second, *_), agent = results.settings.tasks, results.runs[0].agent
    runs = [
        run.model_copy(update={"reading": ["Flip"] * (run.task == first)}) for run in results.runs
    ]
    rows = [row for row in all_standings(Results(results.settings, runs)) if row.agent == agent]
    assert rows[0].note.endswith(f"through Flip on {first}")
    assert f"the arena's own environment on {second}" in rows[1].note


@pytest.mark.slow
def test_figures_for_a_paper_fit_a_column_at_eight_points(tmp_path):
    results = read_results(FIXTURE.with_name("results-v4"))
    paper.write_paper(tmp_path, results)
    for path in tmp_path.glob("*.svg"):
        text = path.read_text()
        assert float(re.search(r'<svg [^>]*width="([\d.]+)pt"', text)[1]) == pytest.approx(3.3 * 72)
        assert min(map(float, re.findall(r"scale\((0\.\d+) -0\.\d+\)", text))) >= 0.08
        assert f"{{{path.stem}.pdf}}" in (tmp_path / "captions.tex").read_text()
    assert all(name in (tmp_path / "all_tasks.svg").read_text() for name in results.settings.tasks)
    with open(tmp_path / "curves.csv", newline="") as file:
        sizes = [row for row in csv.DictReader(file) if row["figure"] == "families"]
    shares = {(row.task, row.agent): row.gain_share for row in all_standings(results)}
    assert len(sizes) == 4
    for row in sizes:
        assert float(row["y"]) == shares[f"{row['task']}-{row['x']}-v0", row["agent"]]


@pytest.mark.slow
@pytest.mark.parametrize(("count", "inches", "kind"), [(6, 3.3, "figure"), (7, 6.9, "figure*")])
def test_a_figure_of_many_panels_takes_both_columns(count, inches, kind, tmp_path, monkeypatch):
    results = read_results(FIXTURE)
    name, task = next(iter(results.settings.tasks.items()))
    tasks = dict.fromkeys("abcdefg"[:count], task)
    own = [run for run in results.runs if run.task == name]
    runs = [run.model_copy(update={"task": each}) for each in tasks for run in own]
    results = Results(results.settings.model_copy(update={"tasks": tasks}), runs)
    chart = next(each for each in figures.charts(results, "all") if each.kind == "tasks")
    monkeypatch.setattr(paper, "charts", lambda _, task: [chart] * (task == "all"))
    paper.write_paper(tmp_path, results)
    width = re.search(r'<svg [^>]*width="([\d.]+)pt"', (tmp_path / "all_tasks.svg").read_text())
    assert float(width[1]) == pytest.approx(inches * 72)
    assert f"\\begin{{{kind}}}" in (tmp_path / "captions.tex").read_text()


def test_the_table_keeps_one_order_of_agents():
    results = read_results(FIXTURE.with_name("results-v4"))
    rows = paper._in_one_order(results)
    assert len({row.agent for row in rows[::2]}) == len({row.agent for row in rows[1::2]}) == 1
    assert list(map(paper._amount, (0, 12.34, 999.9, 25_600, 3e-5))) == [
        *("0", "12.3", r"1\mathrm{k}", r"25.6\mathrm{k}", r"3\mathrm{e}{-5}")
    ]


def beside_the_reference():
    """The reference results on routing, and a user's agent with the fixture's mistakes."""
    reference = reference_results()
    mistaken = read_results(FIXTURE).of("routing-v0", ODD_NAME)
    runs = [run for run in reference.runs if run.task == "routing-v0"]
    models = reference.of("routing-v0", "q-learning (ref)")
    for model, run in zip(models, mistaken, strict=False):
        runs.append(model.model_copy(update={"agent": "mine", "losses": run.losses}))

    agents = {run.agent: reference.settings.agents.get(run.agent, {}) for run in runs}
    tasks = {"routing-v0": reference.settings.tasks["routing-v0"]}
    return Results(reference.settings.model_copy(update={"tasks": tasks, "agents": agents}), runs)


READ_TABLES = """<pre id="seen"></pre><script>
const read = row => ({
  cells: [...row.cells].map(cell => cell.innerText),
  colour: getComputedStyle(row).backgroundColor,
});
const tables = [...document.querySelectorAll("table")].map(table => [...table.rows].map(read));
document.getElementById("seen").textContent = JSON.stringify(tables);
</script>"""


@pytest.mark.slow
def test_the_tables_beside_reference_results_in_a_browser(tmp_path):
    results = beside_the_reference()
    page = tmp_path / "report.html"
    write_page(page, results)
    # The page allows no script, and the one that reads it must run.
    page.write_text(re.sub("<meta http-equiv.*", "", page.read_text("utf-8")), "utf-8")
    leaderboard, _, task, mistakes, _ = drive(page, READ_TABLES)

    for header, *rows in (leaderboard, task):
        coloured = [row["cells"][0] for row in rows if row["colour"] != header["colour"]]
        assert coloured == ["mine (yours)"]

    assert task[0]["cells"][-1] == "Online regret"
    for row in task[1:]:
        assert re.fullmatch(r"\d{1,3}(,\d{3})*|\d{1,3}\.\d+", row["cells"][-1])

    costs = {}
    for run in results.of("routing-v0", "mine"):
        for each in run.losses.mistakes:
            key = each.epoch, each.state, each.action, each.next_state, each.reward, each.accepted
            costs[key] = costs.get(key, 0) + each.regret
    assert mistakes[0]["cells"][-1] == "Total"
    totals = [float(row["cells"][-1]) for row in mistakes[1:]]
    assert totals == pytest.approx(sorted(costs.values(), reverse=True)[:3], rel=1e-3)


def test_amounts_have_one_format():
    values = 148511.2, 31709.1, -1000.4, 999.96, 22.39171, -0.0
    shown = ["148,511", "31,709", "-1,000", "1,000", "22.39", "0"]
    assert [amount(value, 4) for value in values] == shown


def labels_in_view(axis):
    low, high = axis.get_view_interval()
    ticks = [tick for tick in axis.get_majorticklocs() if low <= tick <= high]
    return set(axis.get_major_formatter().format_ticks(ticks))


@pytest.mark.parametrize(
    ("low", "high"), [(1500, 80_000), (1100, 4000), (30_000, 31_000), (1, 1e12), (7, 7)]
)
def test_a_logarithmic_axis_has_several_labels(low, high):
    axes = Figure(figsize=(2, 1.2)).subplots()
    axes.plot([low, high], [low, high])
    drawing.regret_axes(axes)
    assert 3 <= len(labels_in_view(axes.xaxis)) <= 9
    assert 3 <= len(labels_in_view(axes.yaxis)) <= 9


@pytest.mark.parametrize(
    "ends",
    [(0.992, 0.994, 0.996), (0.1, 0.99, 0.995, 0.999, 1), (-0.5, -0.2, 0.4), (0.9, 1.1, 1.3)],
)
def test_profiles_keep_agents_apart(ends):
    results = read_results(FIXTURE)
    point = results.of("routing-v0", ODD_NAME)[0].checkpoints[-1]
    task = results.settings.tasks["routing-v0"]
    runs = []
    for end in ends:
        points = [point.model_copy(update={"score": end})] * len(task.checkpoints)
        runs.append(Run(task="routing-v0", agent=str(end), seed=0, checkpoints=points))
    changes = {"tasks": {"routing-v0": task}, "agents": {run.agent: {} for run in runs}}
    results = Results(results.settings.model_copy(update=changes), runs)

    chart = next(each for each in figures.charts(results, "all") if each.kind == "score-profile")
    figure = Figure(dpi=100)
    chart.paint(figure, False)
    (axes,) = figure.axes
    drops = [line.get_xdata()[line.get_ydata() == 1].max() for line in axes.lines]
    assert drops == pytest.approx(ends, abs=np.ptp(ends) / 50)
    axes.get_xlim()  # It settles the limits.
    pixels = axes.transData.transform([(drop, 0) for drop in drops])[:, 0]
    assert np.diff(pixels).min() > 40
    assert len(labels_in_view(axes.xaxis)) >= 3


def test_only_ones_own_line_is_bold_and_only_beside_the_reference():
    def bold_names(results):
        figure = Figure()
        figures.charts(results, "routing-v0")[0].paint(figure, False)
        texts = figure.legends[0].get_texts()
        return [text.get_text() for text in texts if text.get_fontweight() == "bold"]

    assert bold_names(beside_the_reference()) == ["mine"]
    assert bold_names(read_results(FIXTURE)) == []
