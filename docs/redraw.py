"""Redraw the manual's pictures: all of them, or those named as arguments."""

import os
import re
import shlex
import subprocess
import sys
import tempfile
from contextlib import chdir
from pathlib import Path

import gymnasium as gym
from PIL import Image

import planners
import smdp_gym
from smdp_experiments.bench.reporting.figures import charts
from smdp_experiments.bench.results.folder import read_results
from smdp_experiments.bench.results.reference import reference_results, with_reference
from smdp_experiments.cli import main
from smdp_experiments.reports.plan.figures import draw_crowding
from smdp_experiments.support.canvas import COLOURS, canvas
from smdp_gym.support import atomic_write

DOCS = Path(__file__).resolve().parent
LAYERS = {
    "experiments: agents, measurements and the command": {
        "cli": "the command's\nflags",
        "reports": "text, JSON,\nfigures, pages",
        "workflows": "what each\ncommand does",
        "bench": "the benchmark\nand its report",
        "speed": "timings beside\npeers",
        "agents": "tabular and\ndeep baselines",
        "loading": "users' problems\nand code",
        "support": "figures' look,\noutput files",
    },
    "planners: solving and evaluating": {
        "histories": "rules from\npast data",
        "evaluation": "exact, sampled\nand regret",
        "networks": "several\nresources",
        "solvers": "solve, programs\nand orders",
        "policies": "plans, rules\nand cut-offs",
        "wrappers": "what surrounds\nan environment",
        "horizons": "a solver for each\nkind of horizon",
        "backups": "one step of\nthe recursion",
    },
    "smdp_gym: models and environments": {
        "envs": "single and\nvector",
        "tasks": "the benchmark's\nproblems",
        "problems": "built in and\nconverted",
        "files": "tables and\nsaved models",
        "model": "frozen and\nsparse",
        "support": "errors, memory,\ncompiling",
    },
}


def draw_episode(path: Path) -> None:
    env = gym.make("SMDPGrid-v0", render_mode="rgb_array")
    policy = planners.solve(env).policy
    (observation, _), ended = env.reset(seed=12), False
    frames = [env.render()]
    while not ended:
        observation, _, ended, _, _ = env.step(policy(observation))
        frames.append(env.render())
    first, *rest = map(Image.fromarray, frames)
    with atomic_write(path) as file:
        first.save(file, "GIF", save_all=True, append_images=rest, duration=800, loop=0)


def draw_swarm(path: Path) -> None:
    model = smdp_gym.grid()
    with canvas(path, 9, 4.4) as figure:
        draw_crowding(planners.solve(model), figure, planners.solve_constrained(model, 0.03))


def run(*commands: str) -> None:
    for command in commands:
        if status := main(shlex.split(command)):
            sys.exit(status)


def photograph(page: str, path: Path, height: int) -> None:
    """The top of a page, as Chromium shows it."""
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking"
    flags += " disable-component-update disable-sync hide-scrollbars user-data-dir=profile"
    flags += f" window-size=1000,{height} screenshot=shot.png" + " no-sandbox" * (os.geteuid() == 0)
    command = ["chromium", *(f"--{flag}" for flag in flags.split()), Path(page).resolve().as_uri()]
    subprocess.run(command, check=True, capture_output=True, timeout=120)
    with atomic_write(path) as file:
        file.write(Path("shot.png").read_bytes())


def draw_network(path: Path) -> None:
    run("template hotel.xlsx --network", f"solve hotel.xlsx --plot '{path}'")


def draw_fares(path: Path) -> None:
    """Also fares-page.png."""
    shift = "--reward fare --size minutes --capacity 240 --wait 3"
    run(
        "template fares.csv --history",
        f"offers fares.csv {shift} --plot '{path}' --page fares.html",
    )
    photograph("fares.html", path.with_name("fares-page.png"), 540)


def draw_admissions(path: Path) -> None:
    """Also rule-page.png."""
    run(f"solve SMDPAdmissions-v0 --plot '{path}' --page rule.html")
    photograph("rule.html", path.with_name("rule-page.png"), 370)


def draw_returns(path: Path) -> None:
    save_example("guides/evaluating.md")
    run(f"simulate SMDPAdmissions-v0 --policy rules:picky --plot '{path}'")


def save_example(page: str) -> None:
    """Write the first file that a page of the manual asks its reader to save."""
    text = (DOCS / page).read_text("utf-8")
    name, code = re.findall(r'```python title="(.+?)"\n(.+?)```', text, re.DOTALL)[0]
    Path(name).write_text(code)


def draw_tutorial(path: Path) -> None:
    """Also report-page.png and paper-figure.png."""
    save_example("tutorials/researcher.md")
    run("bench --agent mine=my_agent:make_agent --task routing-v0", "report --reference")
    photograph("results/report.html", path.with_name("report-page.png"), 884)
    curves, regret, *_ = charts(with_reference(read_results(Path("results"))), "routing-v0")
    curves.save(path)
    regret.save(path.with_name("paper-figure.png"), "routing-v0")


def draw_families(path: Path) -> None:
    charts(reference_results(), "all")[0].save(path)


def draw_epoch(path: Path) -> None:
    box = {"boxstyle": "round,pad=0.6", "linewidth": 0}
    phases = "Phase 0\nSee Exit 1:\n10 or 30 minutes", "Phase 1\nSee Exit 2:\n8 or 40 minutes"
    with canvas(path, 8, 2.8) as figure:
        axes = figure.subplots()
        axes.set(xlim=(-0.4, 2.4), ylim=(1.25, -0.3))
        axes.set_axis_off()
        centred = {"ha": "center", "va": "center"}
        arrow = {"arrowstyle": "-|>", "color": "black"}
        for place, text in enumerate(
            [*phases, "The last action\nExit 3, unseen:\n5 or 35 minutes"]
        ):
            colour = "#d4e7f5" if place < 2 else "#e6e6e6"
            axes.text(place, 0, text, bbox=box | {"color": colour}, **centred)
            axes.annotate("", (place, 0.82), (place, 0.27), arrowprops=arrow)
            axes.text(place + 0.04, 0.55, "accept" if place < 2 else "forced", va="center")
            if place < 2:
                axes.annotate("", (place + 0.72, 0), (place + 0.28, 0), arrowprops=arrow)
                axes.text(place + 0.5, -0.09, "reject", **centred)
        axes.axhspan(0.84, 1.2, color="#d5efe5", linewidth=0)
        axes.text(1, 1.02, "The epoch ends: get the reward, and move to the next state", **centred)


def draw_architecture(path: Path) -> None:
    with canvas(path, 10, 5) as figure:
        axes = figure.subplots()
        axes.set(xlim=(0, 5), ylim=(3.7, 0))
        axes.set_axis_off()
        for row, (package, parts) in enumerate(LAYERS.items()):
            top = 1.35 * row
            axes.axhspan(top, top + 1, color=COLOURS[row], alpha=0.15, linewidth=0)
            axes.text(0.1, top + 0.2, package, weight="bold", size=12)
            for column, (name, job) in enumerate(parts.items()):
                middle = (column + 0.5) * 5 / len(parts)
                axes.text(middle, top + 0.56, name, family="monospace", ha="center")
                axes.text(middle, top + 0.66, job, ha="center", va="top", size=9)
            if row:
                axes.annotate("", (2.5, top), (2.5, top - 0.35), arrowprops={"arrowstyle": "-|>"})
                axes.text(2.57, top - 0.18, "imports", va="center", size=9)


PICTURES = {
    "episode.gif": draw_episode,
    "architecture.png": draw_architecture,
    "swarm.png": draw_swarm,
    "network.png": draw_network,
    "epoch.png": draw_epoch,
    "fares.png": draw_fares,
    "returns.png": draw_returns,
    "tutorial-curves.png": draw_tutorial,
    "families.png": draw_families,
    "figure2.png": "paper",
    "routing.png": "solve SMDPRouting-v0",
    "admissions.png": draw_admissions,
    "investment.png": "solve SMDPInvestment-v0",
    "learning-curve.png": "compare SMDPGrid-v0",
    "scaling.png": "speed --row scaling",
}

if __name__ == "__main__":
    for name in sys.argv[1:] or PICTURES:
        how, path = PICTURES[name], DOCS / "images" / name
        with tempfile.TemporaryDirectory() as folder, chdir(folder):
            how(path) if callable(how) else run(f"{how} --plot '{path}'")
