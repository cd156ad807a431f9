"""`smdp explain`."""

from ..workflows.requests import Goal, ProblemSource
from .options import JSON, goal_options, number_option, option, problem_options


@goal_options
@problem_options
def explain(
    source: ProblemSource,
    goal: Goal,
    state: str | None = option("STATE", "The state; by default the likeliest start."),
    epoch: int = option(None, "The epoch, from 0.", default=0, min=0),
    offer: float | None = number_option("Judge this amount: a cost, if the problem is in costs."),
    action: str | None = option("ACTION", "The action of the offer."),
    next_state: str | None = option("STATE", "Where the offer leads."),
    as_json: bool = JSON,
) -> None:
    """Say in plain words what to accept in one state."""
    from ..reports.solution import report_explanation
    from ..workflows.explain import explain_state

    report_explanation(
        explain_state(source, goal, state, epoch, offer, action, next_state), as_json
    )
