import doctest
import io
import re
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest
from manual import NUMBER, PAGES, ROOT, blocks, run_python, run_shell

from smdp_experiments.bench.tasks.hardness import hardness
from smdp_experiments.bench.tasks.suites import NAMED, NETWORKS, TASKS

SLOW_PAGES = {
    "results",
    "speed",
    "benchmark",
    "training",
    "variants",
    "networks",
    "evaluating",
    "transfer",
}


def name_of(page):
    return page.relative_to(ROOT).as_posix()


def rounded(text):
    """The last digits of a long number may differ between processors."""
    return NUMBER.sub(lambda found: f"{float(found[0]):.10g}", text)


def as_case(page):
    marks = [pytest.mark.slow] if page.stem in SLOW_PAGES else []
    return pytest.param(page, id=name_of(page), marks=marks)


@pytest.mark.filterwarnings("ignore::smdp_gym.Notice")
@pytest.mark.parametrize("page", [as_case(page) for page in PAGES if blocks(page)])
def test_every_example_runs_and_prints_what_the_page_shows(page, smdp, monkeypatch):
    if find_spec("stable_baselines3"):
        from stable_baselines3 import PPO

        learn = PPO.learn
        monkeypatch.setattr(PPO, "learn", lambda agent, steps, *more: learn(agent, 1, *more))
    monkeypatch.setattr(sys, "stdin", io.StringIO("n\ny\n" * 50))
    monkeypatch.setattr(sys, "path", list(sys.path))
    names, printed = {}, None
    for language, file, text in blocks(page):
        if file:
            Path(file).write_text(text)
        elif language == "text":
            flags = doctest.NORMALIZE_WHITESPACE | doctest.ELLIPSIS
            assert doctest.OutputChecker().check_output(rounded(text), rounded(printed), flags), (
                printed
            )
        else:
            printed = run_shell(text, smdp) if language == "sh" else run_python(text, names)


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_lead_somewhere(page):
    for target in re.findall(r'(?:\]\(|src=")(?!https:)([^)"# ]+)[)"#]', page.read_text("utf-8")):
        assert (page.parent / target).exists()


@pytest.mark.sliced(every=10)
@pytest.mark.parametrize("name", NAMED)
def test_the_tables_of_tasks_are_the_suites(name):
    task = NAMED[name]
    problem, quick = task.models()[1], ["yes" * task.quick] * (name in TASKS)
    if name in NETWORKS:
        figures = str(len(problem.capacities)), str(len(problem.requests))
    else:
        found = hardness(problem)
        figures = f"{found.decisions:,}", f"{found.smallest_gap:.2g}", f"{found.coin_chance:.2g}"
    row = " | ".join([f"`{name}`", task.probes, f"{task.steps:,}", *quick, *figures])
    assert row in (ROOT / "docs/reference/tasks.md").read_text("utf-8")
