"""Where a policy's regret comes from.

Regret is the sum, over every offer, of how often the policy meets it times what its choice loses
there against the optimal rule (the performance difference lemma).
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from smdp_gym import InputError, Model
from smdp_gym.internal import decision_epochs, most_actions, stage_at
from smdp_gym.support import Floats, Ints, frozen, require_memory, track, whole_number

from ..exact.solve import solve
from ..flows import next_density, offer_probabilities, outcome_values, rejection_values
from ..stack import exact_stack
from ..sweep import Sweeper
from .decider import Decider
from .exact import follow


class Mistake(NamedTuple):
    """One offer on which a policy loses, in the problem's own labels."""

    epoch: int
    state: Any
    action: Any
    next_state: Any
    reward: float
    accepted: bool  # True for a wrong accept, False for a wrong reject
    regret: float  # its share of the total


@dataclass(frozen=True, eq=False, repr=False)
class Regret:
    """A policy's regret and its parts, which sum to it.

    Attributes:
        total: The optimal value less the policy's.
        wrong_accepts: (horizon, n_states, n_phases) lost by accepting what the optimum rejects.
        wrong_rejects: (horizon, n_states, n_phases) lost by rejecting what the optimum accepts.
        mistakes: The costliest offers, worst first.
    """

    total: float
    wrong_accepts: Floats
    wrong_rejects: Floats
    mistakes: tuple[Mistake, ...]

    def __repr__(self) -> str:
        return (
            f"<Regret: {self.total:.6g}, of which {self.wrong_accepts.sum():.6g} by wrong accepts "
            f"and {self.wrong_rejects.sum():.6g} by wrong rejects>"
        )


def regret(
    model: Any,
    policy: Any,
    *,
    mistakes: int = 10,
    deterministic: bool = True,
    threads: int | None = None,
    wrapped: bool | None = None,
) -> Regret:
    """Break the exact regret of `policy` down by epoch, state and phase.

    `mistakes` is how many of the costliest offers to name. The rest is as for `evaluate`.
    """
    stack = exact_stack(model)
    model, count = stack.model, whole_number("mistakes", mistakes)
    if model.horizon is None:
        raise InputError("a breakdown by epoch is not defined for an infinite horizon")
    shape = (model.horizon, model.n_states, max(most_actions(model) - 1, 1))
    require_memory(16 * shape[0] * shape[1] * shape[2], "the breakdown of regret")
    plan = solve(model, threads=threads)
    accepts, rejects = np.zeros(shape), np.zeros(shape)
    worst: list[Mistake] = []
    density = model.start
    with (
        Sweeper(model, threads) as sweep,
        Decider(stack, policy, deterministic, wrapped) as decider,
    ):
        total = plan.value - follow(sweep, decider).value
        for epoch in track(decision_epochs(model), "Tracing regret"):
            transitions, ahead = stage_at(model, epoch).transitions, plan.values[epoch + 1]
            rests = rejection_values(sweep, epoch, ahead, plan.policy._table(epoch))
            margin = np.nan_to_num(
                outcome_values(model, epoch, ahead) - rests[transitions.outcome_pair]
            )
            accept = decider.table(sweep, epoch)
            offered = offer_probabilities(sweep, epoch, accept)
            weight = model.discount**epoch * density[transitions.outcome_state] * offered
            loss = weight * np.where(margin < 0, -margin * accept, margin * (1.0 - accept))

            shown = ~transitions.pair_forced
            place = epoch, transitions.pair_state[shown], transitions.pair_phase[shown]
            accepts[place] = transitions.sum_by_pair(loss * (margin < 0))[shown]
            rejects[place] = transitions.sum_by_pair(loss * (margin > 0))[shown]
            costly = np.flatnonzero(loss)
            costly = costly[np.argsort(-loss[costly], kind="stable")[:count]]
            worst += _named(model, epoch, costly, margin, loss)
            density = next_density(transitions, density, offered * accept)
    worst.sort(key=lambda mistake: -mistake.regret)
    return Regret(total, frozen(accepts), frozen(rejects), tuple(worst[:count]))


def _named(model: Model, epoch: int, outcomes: Ints, margin: Floats, loss: Floats) -> list[Mistake]:
    stage = stage_at(model, epoch)
    transitions = stage.transitions
    return [
        Mistake(
            epoch,
            model.states[transitions.pair_state[transitions.outcome_pair[outcome]]],
            model.actions[transitions.action[transitions.outcome_pair[outcome]]],
            model.states[transitions.next_state[outcome]],
            float(reward),
            bool(margin[outcome] < 0),
            float(loss[outcome]),
        )
        for outcome, reward in zip(outcomes, stage.outcome_rewards(outcomes), strict=True)
    ]
