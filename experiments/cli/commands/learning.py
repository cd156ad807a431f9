"""The command compare."""

from pathlib import Path
from typing import Annotated

import typer

from ...extras import require_extra
from ..options import Json, Seed, Source, text_option, was_given, with_options
from .simulating import sampled

_CURVE_POINTS = 25


@with_options(Source)
def compare(
    source: Source,
    context: typer.Context,
    steps: Annotated[int, typer.Option(min=1, help="Phases to train for.")] = 1_000_000,
    episodes: Annotated[int, typer.Option(min=1, help="Episodes for each estimate.")] = 100_000,
    one_hot: Annotated[
        bool, typer.Option("--one-hot", help="Train the stock MlpPolicy instead.")
    ] = False,
    plot: Annotated[
        Path, typer.Option(metavar="FILE", help="Where the learning curve goes.")
    ] = Path("output/learning-curve.png"),
    save: Annotated[Path | None, text_option("FILE", "Save the agent as this .zip.")] = None,
    seed: Seed = 0,
    as_json: Json = False,
) -> None:
    """Train PPO, and score it against the optimum."""
    require_extra("rl")
    import planners
    from smdp_gym.internal import model_of

    from ...figures.curves import draw_learning_curve
    from ...rl.callback import RegretCallback
    from ...rl.deep import save_agent, train_ppo
    from ...scoring import Yardstick
    from ..output import PICTURES, announce, describe, prepare, print_json, print_table
    from ..policies import named_policy
    from ..problems import open_observed

    prepare(plot, PICTURES, "--plot", source.inputs, was_given(context, "plot"))
    prepare(save, (".zip",), "--save", source.inputs)
    model = open_observed(source)
    curve = RegretCallback(model, max(steps // _CURVE_POINTS, 1))
    agent = train_ppo(model, steps, seed, one_hot=one_hot, callback=curve)
    if save is not None:
        save_agent(agent, save)
    yardstick = Yardstick.of(model)
    draw_learning_curve(plot, f"PPO on {source.problem}", curve.history, yardstick)

    results = {}
    for name in ("random", "standard", "ppo", "optimal"):
        policy = agent if name == "ppo" else named_policy(model, name)
        value = planners.evaluate(model, policy).value
        estimate = planners.simulate(model, policy, episodes, seed)
        results[name] = sampled(value, estimate) | yardstick.measures(value)
    if as_json:
        print_json({**results, "steps": agent.num_timesteps, "curve": curve.history, "plot": plot})
        return
    columns = ("value", "regret", "score", "mean", "stderr")
    print_table(
        f"{describe(source.problem, model_of(model))}; {agent.num_timesteps:,} steps of training",
        ("Policy", "Exact", "Regret", "Score", "Sampled", "Std. error"),
        [(name, *(row[column] for column in columns)) for name, row in results.items()],
    )
    announce({"Learning curve": plot, "Agent": save})
