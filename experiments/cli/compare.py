"""`smdp compare`."""

from pathlib import Path
from typing import Literal

import typer

from ..workflows.requests import ProblemSource
from .options import JSON, SEED, option, problem_options, switch, was_given

_PLOT = Path("output/learning-curve.png")


@problem_options
def compare(
    source: ProblemSource,
    context: typer.Context,
    steps: int = option(None, "Phases to train for.", default=1_000_000, min=1),
    episodes: int = option(None, "Episodes for each estimate.", default=100_000, min=1),
    one_hot: bool = switch("--one-hot", "Train the stock MlpPolicy instead."),
    plot: Path = option("FILE", "Where the learning curve goes.", default=_PLOT),
    save: Path | None = option("FILE", "Save the agent as this .zip."),
    seed: int = SEED,
    as_json: bool = JSON,
    learner: Literal["ppo", "q-learning"] = option(
        None, "q-learning is tabular: it needs no torch.", default="ppo"
    ),
) -> None:
    """Train PPO, and score it against the optimum."""
    from smdp_gym import InputError

    from ..reports.measurements.evaluation import report_training
    from ..support.extras import require_extra
    from ..support.output_files import PICTURES, prepare
    from ..workflows.evaluate import train_and_score

    if learner == "ppo":
        require_extra("rl")
    elif one_hot or save is not None:
        raise InputError("--one-hot and --save are for --learner ppo")
    prepare(plot, PICTURES, "--plot", source.inputs, was_given(context, "plot"))
    prepare(save, (".zip",), "--save", source.inputs)
    result = train_and_score(source, learner, steps, episodes, seed, one_hot, save)
    report_training(source.problem, result, plot, save, as_json)
