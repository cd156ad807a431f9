"""The baselines' results that ship with the package."""

import json
import re
from pathlib import Path

import pytest
from manual import ROOT

import smdp_gym
from smdp_experiments import benchmark, report
from smdp_experiments.agents.settings import SETTINGS
from smdp_experiments.bench.reporting.standings import all_standings, standings
from smdp_experiments.bench.results import reference
from smdp_experiments.bench.results.folder import Results, read_results
from smdp_experiments.bench.running.agents import find_agent
from smdp_experiments.bench.running.network_values import network_references
from smdp_experiments.bench.tasks.suites import NAMED, TASKS
from smdp_experiments.tools.write_reference import write_reference
from smdp_gym import InputError, Notice

FIXTURES = Path(__file__).parents[1] / "fixtures"


def shipped():
    return json.loads(reference.FILE.read_text())


def test_it_covers_every_task_and_baseline_as_they_are_now():
    found = shipped()
    assert found["agents"] == {name: find_agent(name).settings for name in SETTINGS}
    budgets = {name: each["task"]["checkpoints"][-1] for name, each in found["tasks"].items()}
    assert budgets == {name: task.steps for name, task in NAMED.items()}


@pytest.mark.slow
@pytest.mark.parametrize("agent", ["q-learning", "afterstate"])
def test_a_new_run_of_a_baseline_is_its_reference_result(agent, no_workers, smdp):
    smdp("bench", "--task", "routing-v0", "--agent", agent, "--seeds", 1)
    new, old = (
        reference.with_reference(read_results(Path("results"))).of("routing-v0", name)[0]
        for name in (agent, f"{agent} (ref)")
    )
    for ours, theirs in zip(new.checkpoints, old.checkpoints, strict=True):
        for key in ("steps", "value", "score", "online_regret"):
            assert getattr(theirs, key) == pytest.approx(getattr(ours, key), rel=1e-5, abs=1e-9)
    result = smdp("report", "--reference")
    assert "afterstate (ref)*" in result.out
    assert "Reference results, from python 3.11, smdp-gym 1." in result.out
    assert "have not ended" not in Path("results/report.html").read_text()
    assert len(list(Path("results/runs").iterdir())) == 1


@pytest.mark.slow
def test_another_budget_or_problem_gets_none(no_workers, tmp_path):
    benchmark(["routing-v0", smdp_gym.routing()], "q-learning", seeds=1, steps=64, out=tmp_path)
    with pytest.warns(Notice, match="budget is 100,000 steps; or for 'task 1', which is not one"):
        assert set(report(tmp_path, reference=True)["agent"].to_pylist()) == {"q-learning"}
    results = read_results(tmp_path)
    changes = {
        "checkpoints": shipped()["tasks"]["routing-v0"]["task"]["checkpoints"],
        "optimal": -22.0,
    }
    results.settings.tasks["routing-v0"] = results.settings.tasks["routing-v0"].model_copy(
        update=changes
    )
    with pytest.warns(Notice, match="best value here is not -22.39"):
        assert reference.with_reference(results).runs == results.runs


def test_written_curves_give_the_standings_of_their_runs(tmp_path, monkeypatch):
    monkeypatch.setattr(reference, "FILE", tmp_path / "reference.json")
    write_reference([FIXTURES / "results-v4"], reference.FILE)
    rows = all_standings(reference.with_reference(read_results(FIXTURES / "results-v4")))
    own = {(row.task, f"{row.agent} (ref)"): row for row in rows if not row.reference}
    assert len(own) == len(rows) / 2
    for row in filter(lambda row: row.reference, rows):
        figures = row._replace(reference=None)[2:]
        for found, true in zip(figures, own[row.task, row.agent][2:], strict=True):
            assert found == (pytest.approx(true, 1e-4, 1e-5) if type(true) is float else true)
    for version, message in ((1, "runs that failed"), (2, "other tasks or agents")):
        with pytest.raises(InputError, match=message):
            write_reference([FIXTURES / f"results-v{version}"], reference.FILE)


def test_the_manual_gives_these_results():
    results, checked = reference.reference_results(), set()
    for line in (ROOT / "docs/explanation/results.md").read_text("utf-8").splitlines():
        first, *cells = re.findall(r"\| `?([^|`]*?)`? (?=\|)", line) or [""]
        if first == "Task":
            headings = cells
        elif first in NAMED:
            given = dict(zip(headings, cells, strict=True))
            for row in standings(results, first):
                figure = f"{row.score:z.3f}" if first in TASKS else f"{row.gain_share:z.2f}"
                low, high = row.gain_share_low, row.gain_share_high
                if first not in TASKS and low is not None and high - low > 0.1:
                    figure += f" ({low:z.2f} to {high:z.2f})"
                assert given[row.agent.removesuffix(" (ref)")] == figure
                if row.training_gain_share is not None:
                    assert given["On its training grids"] == f"{row.training_gain_share:.2f}"
            checked.add(first)
    assert checked == set(NAMED)


def test_a_network_task_has_the_plan_of_today_and_an_older_folder_keeps_its_own():
    known = reference.reference_results()
    name = "airline-2-v0"
    record = known.settings.tasks[name]
    today = network_references(NAMED[name].models()[1])
    assert vars(record.references) == pytest.approx(vars(today), rel=1e-9)

    older = record.model_copy(update={"optimal": record.optimal - 50})
    settings = known.settings.model_copy(update={"tasks": {name: older}, "agents": {}})
    beside_older = reference.with_reference(Results(settings, []))
    ours = known.of(name, "afterstate (ref)")[0].checkpoints[-1]
    theirs = beside_older.of(name, "afterstate (ref)")[0].checkpoints[-1]
    assert theirs.value == ours.value
    assert theirs.regret == pytest.approx(ours.regret - 50)
