"""Run the examples of a Markdown page, in order, in the current folder."""

import contextlib
import io
import re
import shlex
import subprocess
import tomllib
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
NUMBER = re.compile(r"-?\d+(?:\.\d+)?")
_FENCE = re.compile(r'^```(\w*)(?: title="(.+)")?\n((?s:.*?))^```$', re.MULTILINE)
# Added to the long commands, known by a word. Of an option that is given twice, the last counts.
_SMALL_BUDGETS = {
    "compare": "--steps 1 --episodes 100",
    "bench": "--steps 300 --seeds 1",
    "speed": "--rounds 1 --row help",
    "height=36": "--horizon 1",
}
_SMALL_SUITES = {"hard": "markets-1-v0", "network": "cargo-1-v0", "transfer": "transfer-4-v0"}


class Block(NamedTuple):
    language: str
    file: str  # A block with a title is a file that later examples use.
    text: str


def blocks(page):
    return [Block(*found) for found in _FENCE.findall(page.read_text("utf-8"))]


def run_python(code, names):
    """What the code prints. A number in the comment of a print must be among that."""
    with contextlib.redirect_stdout(io.StringIO()) as output:
        exec(code, names)
    printed = [float(number) for number in NUMBER.findall(output.getvalue())]
    for comment in re.findall(r"^print\(.*\)  # (.*)", code, re.MULTILINE):
        for claim in NUMBER.findall(comment):
            digits = len(claim.partition(".")[2])
            assert float(claim) in [round(number, digits) for number in printed], (claim, printed)
    return output.getvalue()


def run_shell(script, smdp):
    """What the last command prints."""
    output = ""
    for line in script.splitlines():
        program, *arguments = shlex.split(line, comments=True)
        if Path(program).name == "smdp":
            output = _run_smdp(arguments, smdp)
        elif program == "make":
            # The tests cannot run themselves, so of a recipe only our own command is run.
            recipe = subprocess.check_output(["make", "-snC", ROOT, *arguments], text=True)
            run_shell("\n".join(re.findall(r"^\S*smdp .*", recipe, re.MULTILINE)), smdp)
        elif program == "source":
            assert arguments == [".venv/bin/activate"]
        else:  # `make package` does the real installs.
            extra = re.fullmatch(r"pip install \.(?:\[(\w+)\])?", " ".join([program, *arguments]))[
                1
            ]
            project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
            assert extra in (None, *project["optional-dependencies"])
    return output


def _run_smdp(arguments, smdp):
    arguments = [_SMALL_SUITES.get(word, word) for word in arguments]
    arguments += " ".join(_SMALL_BUDGETS.get(word, "") for word in arguments).split()
    with contextlib.ExitStack() as stack:
        if arguments[0] == "bench" and "--agent" not in arguments:
            arguments += ["--agent", "afterstate" if "cargo-1-v0" in arguments else "q-learning"]
        if "--scheduler" in arguments:
            from distributed import LocalCluster

            cluster = LocalCluster(n_workers=1, host="127.0.0.1", dashboard_address="127.0.0.1:0")
            address = stack.enter_context(cluster).scheduler_address
            arguments += ["--scheduler", address]
        result = smdp(*arguments)
    assert result.status == 0, result.err
    return result.out
