"""`smdp solve`."""

from pathlib import Path

import typer

from ..workflows.requests import Goal, ProblemSource
from .options import (
    GOAL_NAMES,
    GROUP_SIZE,
    JSON,
    NETWORK_SEED,
    given_flags,
    goal_options,
    option,
    problem_options,
)


@goal_options
@problem_options
def solve(
    source: ProblemSource,
    goal: Goal,
    context: typer.Context,
    rule: Path | None = option("FILE", "Write the rule as .csv, .tsv or .xlsx."),
    cutoffs: Path | None = option(
        "FILE", "Write the cut-offs, or a network's prices, as .csv, .tsv or .xlsx."
    ),
    plot: Path | None = option("FILE", "Draw value, gain and rule as .png, .svg or .pdf."),
    page: Path | None = option("FILE", "Write an .html page that answers: accept or reject?"),
    save: Path | None = option("FILE", "Save the problem as .smdp."),
    as_json: bool = JSON,
    group_size: int = GROUP_SIZE,
    seed: int = NETWORK_SEED,
) -> None:
    """Find the optimum, and what looking first is worth.

    For a network of resources, find a good rule and a bound on the optimum.
    """
    from smdp_gym import Model

    from ..reports.network.answer import report_network, require_price_table
    from ..reports.plan.answer import report_solution
    from ..support.output_files import prepare_outputs
    from ..workflows.inputs import open_model_or_network
    from ..workflows.network import refuse_flags, solve_with_yardsticks
    from ..workflows.solve import require_cutoffs, solve_problem

    files = prepare_outputs(
        source.inputs, rule=rule, cutoffs=cutoffs, plot=plot, page=page, save=save
    )
    problem = open_model_or_network(source)
    for_models = given_flags(context, "rule", "page", *GOAL_NAMES)
    for_networks = given_flags(context, "group_size", "seed")
    refuse_flags(problem, for_models, for_networks)

    if isinstance(problem, Model):
        require_cutoffs(goal, {"--cutoffs": cutoffs, "--page": page})
        solved_model = solve_problem(source.problem, problem, goal)
        report_solution(solved_model, files, as_json)
    else:
        if cutoffs is not None:
            require_price_table(cutoffs, problem, group_size)
        solved_network = solve_with_yardsticks(problem, group_size, seed)
        report_network(source.problem, solved_network, files, as_json)
