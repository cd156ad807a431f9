"""`smdp explain`."""

import typer

from ..workflows.requests import Goal, NetworkQuestion, ProblemSource
from .options import (
    GOAL_NAMES,
    GROUP_SIZE,
    JSON,
    NETWORK_SEED,
    given_flags,
    goal_options,
    number_option,
    option,
    problem_options,
)


@goal_options
@problem_options
def explain(
    source: ProblemSource,
    goal: Goal,
    context: typer.Context,
    state: str | None = option("STATE", "The state; by default the likeliest start."),
    epoch: int = option(None, "The epoch, from 0.", default=0, min=0),
    offer: float | None = number_option("Judge this amount: a cost, if the problem is in costs."),
    action: str | None = option("ACTION", "The action of the offer."),
    next_state: str | None = option("STATE", "Where the offer leads."),
    as_json: bool = JSON,
    request: str | None = option("NAME", "For a network: the request to judge."),
    uses: list[str] | None = option(
        "RESOURCE=UNITS", "For a network: what the request takes. Repeatable."
    ),
    left: list[str] | None = option(
        "RESOURCE=UNITS", "For a network: what is left; by default all. Repeatable."
    ),
    group_size: int = GROUP_SIZE,
    seed: int = NETWORK_SEED,
) -> None:
    """Say in plain words what to accept in one state."""
    from smdp_gym import Model

    from ..reports.network.answer import report_cutoffs, report_verdict
    from ..reports.plan.answer import report_explanation
    from ..workflows.explain import explain_state
    from ..workflows.inputs import open_model_or_network
    from ..workflows.network import judge_requests, refuse_flags

    problem = open_model_or_network(source)
    for_models = given_flags(context, "state", "action", "next_state", *GOAL_NAMES)
    for_networks = given_flags(context, "request", "uses", "left", "group_size", "seed")
    refuse_flags(problem, for_models, for_networks)

    if isinstance(problem, Model):
        explanation = explain_state(problem, goal, state, epoch, offer, action, next_state)
        report_explanation(explanation, as_json)
        return

    question = NetworkQuestion(epoch, offer, request, uses, left)
    verdicts = judge_requests(problem, question, group_size, seed)
    if request is None and not uses:
        report_cutoffs(verdicts, epoch, as_json)
    else:
        report_verdict(verdicts[0], epoch, as_json)
