import json
import subprocess
import sys
import textwrap
import warnings
from types import SimpleNamespace

import pytest
from hypothesis import settings

from smdp_experiments.cli import main
from smdp_gym import Notice

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=25)
settings.load_profile("seeded")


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
