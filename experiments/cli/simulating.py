"""The commands that judge a policy: simulate and compare."""

from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from ..extras import require_extra
from .options import Json, Seed, Source, flag, number_option, text_option, was_given, with_options

_QUANTILES = {"5%": 0.05, "50%": 0.5, "95%": 0.95}
_RECORDED_EPISODES, _CURVE_POINTS = 1000, 25


@with_options(Source)
def simulate(
    source: Source,
    policy: Annotated[
        str,
        typer.Option(
            metavar="NAME", help="optimal, standard, random, an agent's .zip, or module:function."
        ),
    ] = "optimal",
    against: Annotated[
        str | None, text_option("NAME", "Estimate the lead over this policy, on the same draws.")
    ] = None,
    episodes: Annotated[
        int | None,
        text_option(
            "N",
            "How many to play (100,000; 10,000 for a policy with memory; 1,000 with --record). "
            "With --precision, a limit.",
        ),
    ] = None,
    precision: Annotated[
        float | None, number_option("Play until the 95% interval is the mean ± X.")
    ] = None,
    stochastic: Annotated[
        bool, flag("--stochastic", "Let a saved agent sample its actions.")
    ] = False,
    variance_reduction: Annotated[
        bool, flag("--variance-reduction", "Estimate the mean from each decision's regret.")
    ] = False,
    plot: Annotated[Path | None, text_option("FILE", "Draw a histogram of the returns.")] = None,
    record: Annotated[
        Path | None, text_option("FILE", "Write the episodes to this .csv, .tsv or .xlsx.")
    ] = None,
    seed: Seed = 0,
    as_json: Json = False,
) -> None:
    """Estimate a policy's value by Monte Carlo."""
    import numpy as np

    import planners
    from planners.evaluation.coverage import RareOutcomes
    from planners.evaluation.monte_carlo import summarise
    from smdp_gym.model.core import model_of
    from smdp_gym.support.output import TABLE_SUFFIXES

    from ..output_files import PICTURES, prepare
    from ..reports.text import announce, describe, print_json, print_table
    from .episodes import exact_lead, replay, returns_of, write_episodes
    from .inputs import named_policy, open_observed, running

    inputs = [*source.inputs, policy, against or ""]
    prepare(plot, PICTURES, "--plot", inputs)
    prepare(record, TABLE_SUFFIXES, "--record", inputs)
    problem, greedy = open_observed(source), not stochastic
    if record is not None and episodes is None and precision is None:
        episodes = _RECORDED_EPISODES
    names = [policy] if against is None else [policy, against]
    players = [named_policy(problem, name) for name in names]
    with running(*names):
        exact = exact_lead(problem, players, greedy)
        if exact is None:  # Finding that out has left traces in the policy's memory.
            players = [named_policy(problem, name) for name in names]
        table = None
        if record is not None and against is None and precision is None and not variance_reduction:
            # Played once, so that this holds for a policy that tosses its own coins too.
            assert episodes is not None
            table = planners.record(problem, players[0], episodes, seed, deterministic=greedy)
            estimate = summarise(returns_of(table), 0.95)
            RareOutcomes(model_of(problem)).notify_if_too_narrow(
                estimate.mean, estimate.stderr, episodes, None
            )
        else:
            estimate = planners.simulate(
                problem,
                players[0],
                episodes,
                seed,
                against=None if against is None else players[1],
                precision=precision,
                deterministic=greedy,
                stepwise=exact is None or record is not None,
                variance_reduction=variance_reduction,
            )
            if record is not None:
                again = [named_policy(problem, name) for name in names]
                table = replay(problem, again, estimate.returns, seed, greedy)
    if record is not None:
        write_episodes(record, table)
    levels = np.quantile(estimate.returns, list(_QUANTILES.values()), method="inverted_cdf")
    quantiles = dict(zip(_QUANTILES, levels.tolist(), strict=True))
    name, measure = " minus ".join(names), "Return" if against is None else "Difference in return"
    if plot is not None:
        from ..canvas import short
        from ..reports.measurement_figures import draw_returns

        title = f"{short(Path(source.problem).name)}: {short(name, 45)}"
        draw_returns(plot, title, measure, estimate.returns, estimate.mean, quantiles)
    if as_json:
        result = {"policy": policy, "against": against, **sampled(exact, estimate), "seed": seed}
        print_json({**result, "quantiles": quantiles, "plot": plot, "record": record})
        return
    sample = estimate.mean, estimate.stderr, *estimate.interval
    print_table(
        f"{describe(source.problem, model_of(problem))}; {len(estimate.returns):,} episodes",
        ("Policy", "Exact", "Sampled", "Std. error", "95% from", "to"),
        [(name, "" if exact is None else exact, *sample)],
    )
    print_table(f"{measure} of one episode", list(quantiles), [list(quantiles.values())])
    announce({"Histogram": plot, "Episodes": record})


def sampled(exact: float | None, estimate: Any) -> dict[str, Any]:
    """An exact value beside its estimate, as JSON gives them."""
    return {
        "value": exact,
        "mean": estimate.mean,
        "stderr": estimate.stderr,
        "interval": estimate.interval,
        "episodes": len(estimate.returns),
    }


@with_options(Source)
def compare(
    source: Source,
    context: typer.Context,
    steps: Annotated[int, typer.Option(min=1, help="Phases to train for.")] = 1_000_000,
    episodes: Annotated[int, typer.Option(min=1, help="Episodes for each estimate.")] = 100_000,
    one_hot: Annotated[bool, flag("--one-hot", "Train the stock MlpPolicy instead.")] = False,
    plot: Annotated[Path, text_option("FILE", "Where the learning curve goes.")] = Path(
        "output/learning-curve.png"
    ),
    save: Annotated[Path | None, text_option("FILE", "Save the agent as this .zip.")] = None,
    seed: Seed = 0,
    as_json: Json = False,
    learner: Annotated[
        Literal["ppo", "q-learning"], typer.Option(help="q-learning is tabular: it needs no torch.")
    ] = "ppo",
) -> None:
    """Train PPO, and score it against the optimum."""
    import planners
    from smdp_gym import InputError
    from smdp_gym.model.core import model_of
    from smdp_gym.support import require_memory

    from ..output_files import PICTURES, prepare
    from ..reports.measurement_figures import draw_learning_curve
    from ..reports.text import announce, describe, print_json, print_table
    from ..scoring import ReferenceValues
    from .inputs import named_policy, open_observed

    if learner == "ppo":
        require_extra("rl")
    elif one_hot or save is not None:
        raise InputError("--one-hot and --save are for --learner ppo")
    prepare(plot, PICTURES, "--plot", source.inputs, was_given(context, "plot"))
    require_memory(24 * episodes, f"--episodes {episodes}")  # Before the training, not after it.
    prepare(save, (".zip",), "--save", source.inputs)
    model, every = open_observed(source), max(steps // _CURVE_POINTS, 1)
    references = ReferenceValues.of(model)
    if learner == "ppo":
        from ..agents.callback import RegretCallback
        from ..agents.deep import save_agent, train_ppo

        callback = RegretCallback(model, every)
        agent = train_ppo(model, steps, seed, one_hot=one_hot, callback=callback)
        title, curve = "PPO", callback.history
        if save is not None:
            save_agent(agent, save)
    else:
        from ..agents.q_learning import train_q_learning

        title, (agent, curve) = "Q-learning", train_q_learning(model, steps, seed, every)
    draw_learning_curve(plot, f"{title} on {source.problem}", curve, references)

    results = {}
    for name in ("random", "standard", learner, "optimal"):
        policy = agent if name == learner else named_policy(model, name)
        value = planners.evaluate(model, policy).value
        estimate = planners.simulate(model, policy, episodes, seed)
        results[name] = sampled(value, estimate) | references.measures(value)
    if as_json:
        print_json({**results, "steps": curve[-1]["steps"], "curve": curve, "plot": plot})
        return
    columns = ("value", "regret", "score", "mean", "stderr")
    print_table(
        f"{describe(source.problem, model_of(model))}; {curve[-1]['steps']:,} steps of training",
        ("Policy", "Exact", "Regret", "Score", "Sampled", "Std. error"),
        [(name, *(row[column] for column in columns)) for name, row in results.items()],
    )
    announce({"Learning curve": plot, "Agent": save})
