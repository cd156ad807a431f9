"""Redraw the manual's pictures: all of them, or those named as arguments."""

import sys
import tempfile
from contextlib import chdir
from pathlib import Path

import gymnasium as gym
from PIL import Image

import planners
import smdp_gym
from smdp_experiments.canvas import COLOURS, canvas
from smdp_experiments.cli import main
from smdp_experiments.reports.plan_figures import draw_crowding
from smdp_gym.support import atomic_write

LAYERS = {
    "experiments: agents, measurements and the command": {
        "cli": "the command's\nflags",
        "reports": "text, JSON,\nfigures, pages",
        "workflows": "what each\ncommand does",
        "bench": "the benchmark\nand its report",
        "speed": "timings beside\npeers",
        "agents": "tabular and\ndeep baselines",
    },
    "planners: solving and evaluating": {
        "histories": "rules from\npast data",
        "evaluation": "exact, sampled\nand regret",
        "networks": "several\nresources",
        "solvers": "one for each\nkind of horizon",
        "policies": "plans, rules\nand cut-offs",
        "backups": "one step of\nthe recursion",
        "wrappers": "what surrounds\nan environment",
    },
    "smdp_gym: models and environments": {
        "envs": "single and\nvector",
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


def draw_network(path: Path) -> None:
    plot = str(path.resolve())
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        status = main(["template", "hotel.xlsx", "--network"])
        if status := status or main(["solve", "hotel.xlsx", "--plot", plot]):
            sys.exit(status)


def draw_architecture(path: Path) -> None:
    with canvas(path, 8.5, 5) as figure:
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
    "figure2.png": "paper",
    "routing.png": "solve SMDPRouting-v0",
    "admissions.png": "solve SMDPAdmissions-v0",
    "investment.png": "solve SMDPInvestment-v0",
    "learning-curve.png": "compare SMDPGrid-v0",
    "scaling.png": "speed --row scaling",
}

if __name__ == "__main__":
    for name in sys.argv[1:] or PICTURES:
        how, path = PICTURES[name], Path(__file__).parent / "images" / name
        if callable(how):
            how(path)
        elif status := main([*how.split(), "--plot", str(path)]):
            sys.exit(status)
