"""A plan's rule in sentences."""

from collections.abc import Callable

import numpy as np

from smdp_gym.model.data import check_epoch, stage_at
from smdp_gym.support import number, printable, weighted_sum

from ..backups.backup import outcome_values
from ..horizons.choice import solver_for
from .cutoffs import Cutoffs, cutoffs_at, is_about_costs
from .markov import PlannedPolicy
from .tables import Decisions

_MOST_LISTED = 12
_TAKE_ALL = "take it, whatever it shows"
_REJECT_ALL = "reject it, whatever it shows"


def pays(reward: float) -> str:
    """Such as "pays 3" or "costs 10"."""
    return f"costs {number(-reward)}" if reward < 0 else f"pays {number(reward)}"


def requirement(
    tie: float, least: float, costs: bool, show: Callable[[float], str] = number
) -> str:
    """What an offer must do, such as "pays 3 or more" or "costs less than 10".

    `tie` and `least` are as in `Cutoffs`. `costs` says that the whole problem is about costs, and
    `show` writes an amount.
    """
    accepts_tie = least <= tie
    if costs or tie < 0:
        cost = show(-tie)
        return f"costs {cost} or less" if accepts_tie else f"costs less than {cost}"
    reward = show(tie)
    return f"pays {reward} or more" if accepts_tie else f"pays more than {reward}"


def explain(
    policy: PlannedPolicy, state: int, epoch: int, rule_writer: str = "plan.write_rule"
) -> list[str]:
    """A heading, then one line for each action of the state with this index.

    A long list of next states is cut short, and refers to the reader's own `rule_writer`.
    """
    model = policy.model
    epoch = check_epoch(model, epoch)
    transitions = stage_at(model, epoch).transitions
    costs = is_about_costs(policy.problem)

    when = "in any epoch" if solver_for(model).is_stationary else f"in epoch {epoch}"
    heading = f"State {printable(model.states[state])}, {when},"
    value = _is_worth(policy.values[epoch, state], costs)
    if transitions.is_terminal[state]:
        return [f"{heading} is terminal: there is nothing to decide. It {value}."]

    adviser = _Adviser(policy, epoch, costs, rule_writer)
    lines = [f"{heading} {value}."]
    for pair in transitions.pairs_of(state):
        action = model.actions[transitions.action[pair]]
        lines.append(f"{printable(action)}: {adviser.advice(pair)}")
    if adviser.moves is None:
        lines.append("To keep within its limits, this rule may pass over what is worth more.")
    return lines


def _is_worth(value: float, costs: bool) -> str:
    return f"has an expected cost of {number(-value)}" if costs else f"is worth {number(value)}"


class _Adviser:
    """Says in words what a policy does with each action on offer, in one epoch.

    Attributes:
        moves: The epoch's cut-offs, or None if the rule has none.
    """

    def __init__(self, policy: PlannedPolicy, epoch: int, costs: bool, rule_writer: str) -> None:
        self._policy = policy
        self._model = policy.model
        self._epoch = epoch
        self._costs = costs
        self._rule_writer = rule_writer
        self._transitions = stage_at(policy.model, epoch).transitions
        self._thresholds = policy.continuation(epoch)
        self._q_values = outcome_values(policy.model, epoch, policy.next_values(epoch))
        self.moves = None if policy.cutoffs(epoch) is None else cutoffs_at(policy, epoch)

    def advice(self, pair: int) -> str:
        """What to do when this pair's action is on offer, and what that is worth."""
        outcomes = self._transitions.outcomes_of(pair)
        mean = weighted_sum(self._transitions.probability[outcomes], self._q_values[outcomes])
        worth = _is_worth(mean, self._costs)
        if self._transitions.pair_forced[pair]:
            return f"the last choice, so take it unseen; it {worth}."

        # A standard plan treats every action as unseen, so the problem itself is asked.
        if stage_at(self._policy.problem, self._epoch).transitions.pair_unseen[pair]:
            chance = self._policy.cached_rule(self._epoch).accept[outcomes.start]
            choice = f"{_take_or_pass(chance)} unseen; it {worth}"
        elif self.moves is None:
            choice = self._choice_by_outcomes(pair)
        else:
            choice = self._choice_by_cutoffs(self.moves, pair)
        return f"{choice}; the rest {_is_worth(self._thresholds[pair], self._costs)}."

    def _choice_by_cutoffs(self, all_moves: Cutoffs, pair: int) -> str:
        """Which of the pair's offers to take, for a rule that has cut-offs."""
        is_from_state = all_moves.state == self._transitions.pair_state[pair]
        is_of_action = all_moves.action == self._transitions.action[pair]
        moves = all_moves.take(is_from_state & is_of_action)

        amount_matters = (moves.lowest < moves.highest) & np.isfinite(moves.least)
        can_be_taken = amount_matters | (moves.highest >= moves.least)
        if not can_be_taken.any():
            return _REJECT_ALL
        if can_be_taken.all() and not amount_matters.any():
            return _TAKE_ALL

        needs = [
            requirement(tie, least, self._costs)
            for tie, least in zip(moves.tie, moves.least, strict=True)
        ]
        amounts_differ = moves.lowest.min() < moves.highest.max()
        if len(set(needs)) == 1 and amounts_differ:
            return _take_if(needs[0])

        taken = np.flatnonzero(can_be_taken)
        shortfall = moves.tie - moves.highest
        best_first = taken[np.argsort(shortfall[taken], kind="stable")]
        targets = []
        for move in best_first:
            words = printable(self._model.states[moves.next_state[move]])
            if amount_matters[move]:
                words += f" (when it {needs[move]})"
            targets.append(words)
        return self._take_if_it_leads_to(targets)

    def _choice_by_outcomes(self, pair: int) -> str:
        """The same for a rule that has no cut-offs, and knows only the model's own amounts."""
        decisions = Decisions.of(self._policy, self._epoch)
        outcomes = decisions.transitions.outcomes_of(pair)
        accept = decisions.accept[outcomes]
        reward = decisions.reward[outcomes]
        next_state = decisions.transitions.next_state[outcomes]
        if not accept.any():
            return _REJECT_ALL
        if (accept == 1).all():
            return _TAKE_ALL

        # Even without cut-offs, it may happen to take just the offers that pay the most.
        taken = np.flatnonzero(accept)
        least = reward[taken].min()
        is_sure = (accept[taken] == 1).all()
        if is_sure and least > reward[accept == 0].max():
            if (reward[taken] == least).all():
                return _take_if(pays(least))
            better = "less" if least < 0 else "more"
            return _take_if(f"{pays(least)} or {better}")

        q_values = decisions.if_accepted[outcomes]
        best_first = taken[np.argsort(-q_values[taken], kind="stable")]
        targets = []
        for index in best_first:
            words = printable(self._model.states[next_state[index]])
            if np.count_nonzero(next_state == next_state[index]) > 1:
                words += f" (when it {pays(reward[index])})"
            if accept[index] < 1:
                words = f"(with probability {number(accept[index])}) {words}"
            targets.append(words)
        return self._take_if_it_leads_to(targets)

    def _take_if_it_leads_to(self, targets: list[str]) -> str:
        """Such as "take it if it leads to a, b or c. Otherwise go on"."""
        listed = targets[:_MOST_LISTED]
        n_more = len(targets) - len(listed)
        if n_more:
            listed.append(f"one of {n_more} more that {self._rule_writer} lists")

        *others, last = listed
        if not others:
            return _take_if(f"leads to {last}")
        return _take_if(f"leads to {', '.join(others)} or {last}")


def _take_if(condition: str) -> str:
    return f"take it if it {condition}. Otherwise go on"


def _take_or_pass(chance: float) -> str:
    """What to do with an unseen action that is taken with this `chance`."""
    if chance == 0:
        return "pass it"
    if chance == 1:
        return "take it"
    return f"take it with probability {number(chance)}"
