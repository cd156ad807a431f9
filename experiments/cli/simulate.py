"""`smdp simulate`."""

from pathlib import Path

import typer

from ..workflows.requests import ProblemSource
from .options import JSON, SEED, number_option, option, problem_options, switch, was_given


@problem_options
def simulate(
    context: typer.Context,
    source: ProblemSource,
    policy: str = option(
        "NAME",
        "optimal, standard, random, an agent's .zip, or module:function. A network has "
        "plan, its default, and first-come.",
        default="optimal",
    ),
    against: str | None = option("NAME", "Estimate the lead over this policy, on the same draws."),
    episodes: int | None = option(
        "N",
        "How many to play (100,000; 10,000 for a policy with memory; 1,000 with --record). "
        "A network gets a tenth of the first two. With --precision, a limit.",
    ),
    precision: float | None = number_option("Play until the 95% interval is the mean ± X."),
    stochastic: bool = switch("--stochastic", "Let a saved agent sample its actions."),
    variance_reduction: bool = switch(
        "--variance-reduction", "Estimate the mean from each decision's regret."
    ),
    plot: Path | None = option("FILE", "Draw a histogram of the returns."),
    record: Path | None = option("FILE", "Write the episodes to this .csv, .tsv or .xlsx."),
    seed: int = SEED,
    as_json: bool = JSON,
) -> None:
    """Estimate a policy's value by Monte Carlo."""
    from smdp_gym import ResourceNetwork
    from smdp_gym.model.network import holds_network

    from ..reports.measurements.evaluation import report_simulation
    from ..support.output_files import prepare_outputs
    from ..workflows.evaluate import simulate_policy
    from ..workflows.inputs import open_observed

    names = [policy] if against is None else [policy, against]
    prepare_outputs([*source.inputs, *names], plot=plot, record=record)

    problem = open_observed(source)
    is_network = isinstance(problem, ResourceNetwork) or holds_network(problem)
    if is_network and not was_given(context, "policy"):
        names[0] = "plan"

    result = simulate_policy(
        problem,
        names,
        episodes,
        seed,
        precision=precision,
        deterministic=not stochastic,
        variance_reduction=variance_reduction,
        record=record is not None,
    )
    report_simulation(source.problem, result, plot, record, as_json)
