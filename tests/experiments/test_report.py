import csv
import html.parser
import json
import os
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from smdp_experiments.bench.report import bootstrap_interval, interquartile_mean
from smdp_experiments.bench.results import read_results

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
        mode="json"
    )
    files = [json.loads(path.read_text()) for path in FIXTURE.glob("runs/*")]
    assert len(files) == len(results.runs) == 12
    assert all(run.model_dump(mode="json") in files for run in results.runs)
    for run in results.of("routing-v0", ODD_NAME):
        assert np.sum(run.losses.by_epoch_and_state) == pytest.approx(run.checkpoints[-1].regret)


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
    assert len(images) == 4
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
    assert [float(row["score_low"]), float(row["score_high"])] == pytest.approx(sorted(scores))
    # A name that looks like a formula stays text, and an agent without results has no score.
    assert (rows["all", "'=broken"]["failed"], rows["all", "'=broken"]["score"]) == ("4", "")


def test_an_unfinished_folder_is_reported_as_such(smdp, folder):
    for path in sorted(folder.glob("runs/*"))[:-1]:
        path.unlink()
    assert smdp("report").status == 0
    assert "11 runs have not ended" in (folder / "report.html").read_text()


def test_the_statistics_against_scipy_and_by_hand():
    assert interquartile_mean([100, 1, 2, 6, -50]) == 3
    sample = np.random.default_rng(1).normal(size=60)
    theirs = stats.bootstrap(
        [sample], interquartile_mean, vectorized=False, n_resamples=2000, method="percentile", rng=2
    )
    assert bootstrap_interval([sample]) == pytest.approx(theirs.confidence_interval, abs=0.03)
    # Tasks are resampled apart, so differences between them are no noise.
    assert bootstrap_interval([np.zeros(5), np.ones(5)]) == (0.5, 0.5)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"version":1', '"version":2', "format version 2, and this release reads version 1"),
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
