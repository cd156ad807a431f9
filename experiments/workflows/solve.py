"""Solve a problem for a goal, beside the yardsticks that show what looking is worth."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

import planners
from planners import ConstrainedPlan, Evaluation, Plan
from planners.evaluation.exact import cut_off_probability
from planners.histories.logs import HeldOut, judge_log
from planners.solvers.constrained_program import read_caps
from smdp_gym import InputError, Model
from smdp_gym.files.tables.logs import log_of
from smdp_gym.model.data import shares_distributions, stages_of, total_outcomes
from smdp_gym.model.stage import Stage
from smdp_gym.support import Floats, message_of, notify, quote

from .inputs import open_problem
from .requests import Goal, ProblemSource, read_number

# The outcomes that the lookahead may hold, and pass over: about 100 MB, and a second or two.
_MOST_LISTED = 10**6
_MOST_SORTED = 5 * 10**7
# Their terminal state is an empty budget, which a good plan need not reach.
_BUDGET_PROBLEMS = (
    "SMDPAdmissions-v0",
    "SMDPInvestment-v0",
    "SMDP/admissions-v0",
    "SMDP/investment-v0",
)


class Plans(NamedTuple):
    """The optimum in the given order, then under each option that was asked for."""

    sequential: Plan
    ordered: Plan | None
    capped: ConstrainedPlan | None

    @property
    def uncapped(self) -> Plan:
        return self.sequential if self.ordered is None else self.ordered

    @property
    def asked(self) -> Plan:
        """The plan under all the options that were given."""
        return self.uncapped if self.capped is None else self.capped


@dataclass(frozen=True)
class SolvedProblem:
    """What `smdp solve` found."""

    name: str
    goal: Goal
    plans: Plans
    standard: Plan
    lookahead: Evaluation | None  # None if it is infinite or too costly
    cut_off: float | None  # the chance that the horizon comes before a terminal state
    is_log: bool
    held_out: HeldOut | None  # for a log that can be halved; it ignores caps


def solve_problem(name: str, model: Model, goal: Goal) -> SolvedProblem:
    """Find the plans and their yardsticks."""
    log = log_of(model)
    plans = solve_for(model, goal)
    standard = planners.solve_standard(model, **goal.limits)
    lookahead = _look_ahead(plans.sequential, goal)

    cut_off = cut_off_probability(plans.asked)
    if cut_off is not None and cut_off > 0.5 and not name.endswith(_BUDGET_PROBLEMS):
        notify(
            f"in {100 * cut_off:.4g}% of episodes the plan does not reach a terminal state within "
            f"the horizon. If it should, {_how_to_allow_longer(model)}"
        )

    held_out = None if log is None else judge_log(log, goal.best_order, goal.heuristic)
    is_log = log is not None
    return SolvedProblem(name, goal, plans, standard, lookahead, cut_off, is_log, held_out)


def _how_to_allow_longer(model: Model) -> str:
    """Advice for a model with a horizon. It names the flag only if the model would take it."""
    assert model.horizon is not None
    try:
        model.replace(horizon=model.horizon + 1)
    except InputError:
        return "build the problem with more epochs, or with a cost for running out of time"
    return "give a longer --horizon, or a cost for running out of time"


def solve_as_paper(source: ProblemSource) -> tuple[Plan, Plan]:
    """The sequential plan by the paper's linear program, and the standard plan."""
    model = open_problem(source)
    return planners.solve(model, "lp"), planners.solve_standard(model)


def require_cutoffs(goal: Goal, options: dict[str, object]) -> None:
    """Refuse any of these flags that was given, if the goal has caps."""
    for option, given in options.items():
        if goal.max_density and given is not None:
            raise InputError(
                f"{option} needs cut-offs, and a plan under --max-density has none, because it may "
                "pass over a better offer; smdp solve --rule lists its decisions"
            )


def solve_for(model: Model, goal: Goal) -> Plans:
    """With both options, the order is the best without caps, and the caps then apply in it."""
    caps = _caps(model, goal.max_density) if goal.max_density else None
    sequential = planners.solve(model, goal.method, **goal.limits)

    ordered = None
    if goal.best_order or goal.heuristic:
        model = planners.best_order(model, heuristic=goal.heuristic)
        ordered = planners.solve(model, goal.method, **goal.limits)

    capped = None if caps is None else planners.solve_constrained(model, caps)
    return Plans(sequential, ordered, capped)


def _look_ahead(sequential: Plan, goal: Goal) -> Evaluation | None:
    """The lookahead values; or None and a notice, if they are infinite or need a large listing."""
    model = sequential.model
    if shares_distributions(model):
        distinct_stages = {id(stage): stage for stage in stages_of(model)}.values()
        if all(_only_first_is_random(stage) for stage in distinct_stages):
            return sequential

        n_listed = sum(stage.n_expanded for stage in distinct_stages)
        if n_listed > _MOST_LISTED or total_outcomes(model) > _MOST_SORTED:
            notify(
                "the lookahead value is left blank: it would list each distribution in each state, "
                f"{total_outcomes(model):,} outcomes in all. In Python, solve_lookahead does that"
            )
            return None

    try:
        return planners.solve_lookahead(model, **goal.limits)
    except InputError as error:
        # With neither a horizon nor a discount, seeing more may turn a loop into a profit.
        if model.horizon or model.discount < 1:
            raise
        notify("the lookahead value is left blank: with every action in view, " + message_of(error))
        return None


def _only_first_is_random(stage: Stage) -> bool:
    """Whether only each state's first action has a random result, apart from unseen actions.

    If so, seeing every action at once shows nothing more, as an unseen one counts as its mean.
    """
    transitions = stage.transitions
    pair = transitions.outcome_pair  # Each array from here on is (n_outcomes,).
    is_later = transitions.pair_phase[pair] > 0
    if transitions.has_unseen:  # Otherwise this would be a needless pass over all outcomes.
        is_later &= ~transitions.pair_marked[pair]

    lowest, highest = stage.reward_range()
    has_alternatives = np.diff(transitions.first_outcome)[pair] > 1
    is_random = has_alternatives | (lowest < highest)
    return not (is_later & is_random).any()


def _caps(model: Model, items: list[str]) -> Floats | float:
    """The caps by epoch and state, or one for all. CAP holds where no STATE=CAP does."""
    general = np.inf
    named = {}
    for item in items:
        state, has_state, text = item.rpartition("=")
        try:
            cap = read_number(text)
        except ValueError as error:
            raise InputError(
                f"--max-density needs CAP or STATE=CAP, not {quote(item)} ({error})"
            ) from None
        if has_state:
            named[model.state_index(state)] = cap
        else:
            general = cap

    caps = read_caps(model, general)
    caps[:, list(named)] = list(named.values())
    return caps if named else general
