import json
import os
import re
import subprocess
import sys
import textwrap
import warnings
from collections import Counter
from importlib.util import find_spec
from types import SimpleNamespace

import pytest
from gymnasium_versions import NEEDS_MODES, VERSION
from hypothesis import settings

from smdp_experiments.cli import main
from smdp_gym import Notice

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=25)
settings.load_profile("seeded")

# Some platforms have no wheel of these, so `make install` goes on without them.
PEERS = "torch", "stable_baselines3", "sb3_contrib", "stormpy", "polars", "mdpsolver"
MISSING = [peer for peer in PEERS if find_spec(peer) is None]
IN_CI = bool(os.environ.get("CI"))


def pytest_configure():
    if IN_CI and MISSING:
        raise pytest.UsageError(f"CI runs every test, so install {', '.join(MISSING)}")


@pytest.hookimpl(tryfirst=True)  # before `-m` selects
def pytest_collection_modifyitems(items):
    """Of a test that is `sliced(every=N)`, mark all but every Nth case as slow."""
    cases_seen = Counter()
    for item in items:
        sliced = item.get_closest_marker("sliced")
        if sliced is None:
            continue
        if cases_seen[item.function] % sliced.kwargs["every"]:
            item.add_marker(pytest.mark.slow)
        cases_seen[item.function] += 1


def _settle_skips(report):
    """Skip what failed for want of a peer or a newer Gymnasium. In CI, fail what was skipped."""
    if IN_CI and report.skipped and not hasattr(report, "wasxfail"):
        report.outcome, report.longrepr = "failed", f"CI allows no skips: {report.longrepr}"
    elif report.failed:
        if VERSION < (1, 1) and re.search(NEEDS_MODES, report.longreprtext):
            report.outcome, report.longrepr = "skipped", (report.fspath, 1, "needs Gymnasium 1.1")
        for peer in MISSING:
            if re.search(rf"Error: (No module named '|this needs ){peer}\b", report.longreprtext):
                report.outcome, report.longrepr = "skipped", (report.fspath, 1, f"needs {peer}")
    return report


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report():
    return _settle_skips((yield))


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    return _settle_skips((yield))


@pytest.fixture
def smdp(capsys, tmp_path, monkeypatch):
    """Run the command in an empty folder."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("COLUMNS", "120")

    def run(*arguments):
        with warnings.catch_warnings():
            warnings.simplefilter("always", Notice)
            status = main([str(argument) for argument in arguments])
        out, err = capsys.readouterr()
        if status and any(f"this needs {peer}," in err for peer in MISSING):
            pytest.skip(err.strip())
        data = json.loads(out) if "--json" in arguments and out else None
        return SimpleNamespace(status=status, out=out, err=err, json=data)

    return run


@pytest.fixture
def refused(smdp):
    """Run a command that must fail with one line, and give that line."""

    def run(*arguments):
        result = smdp(*arguments)
        assert result.status != 0
        assert result.out == ""
        (line,) = result.err.splitlines()
        assert line.startswith("error: ")
        return line

    return run


@pytest.fixture
def no_workers(monkeypatch):
    """Do a benchmark's runs in this process, as starting a worker takes seconds."""
    from smdp_experiments.bench.running import campaign, run

    monkeypatch.setattr(campaign, "run_locally", lambda jobs, _: (run.perform(j) for j in jobs))


@pytest.fixture
def python(tmp_path):
    """Run code in a new interpreter, which must succeed, and give what it printed."""

    def run(code, **keywords):
        script = tmp_path / "script.py"
        script.write_text(textwrap.dedent(code))
        done = subprocess.run(
            [sys.executable, script], capture_output=True, text=True, cwd=tmp_path, **keywords
        )
        assert done.returncode == 0, done.stderr
        return done.stdout.strip()

    return run
