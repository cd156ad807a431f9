"""`smdp solve`."""

from pathlib import Path

from ..workflows.requests import Goal, ProblemSource
from .options import JSON, goal_options, option, problem_options


@goal_options
@problem_options
def solve(
    source: ProblemSource,
    goal: Goal,
    rule: Path | None = option("FILE", "Write the rule as .csv, .tsv or .xlsx."),
    cutoffs: Path | None = option("FILE", "Write the cut-offs as .csv, .tsv or .xlsx."),
    plot: Path | None = option("FILE", "Draw value, gain and rule as .png, .svg or .pdf."),
    page: Path | None = option("FILE", "Write an .html page that answers: accept or reject?"),
    save: Path | None = option("FILE", "Save the model as .smdp."),
    as_json: bool = JSON,
) -> None:
    """Find the optimum, and what looking first is worth."""
    from ..output_files import prepare_outputs
    from ..reports.solution import report_solution
    from ..workflows.solve import require_cutoffs, solve_problem

    require_cutoffs(goal, {"--cutoffs": cutoffs, "--page": page})
    files = prepare_outputs(
        source.inputs, rule=rule, cutoffs=cutoffs, plot=plot, page=page, save=save
    )
    report_solution(solve_problem(source, goal), files, as_json)
