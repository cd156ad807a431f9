"""One episode played by a person, and what each choice cost against the optimal rule."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import lru_cache, partial
from typing import NamedTuple

import gymnasium as gym

from planners import Plan
from planners.policies.explain import pays
from planners.policies.policy import planned_of
from planners.policies.tables import Decisions
from smdp_gym import Model
from smdp_gym.envs.observations import EPOCH, STATE, decode
from smdp_gym.envs.rendering import board_text
from smdp_gym.model.data import layout_of, stage_at
from smdp_gym.support import listing, number, printable, weighted_sum

_WIDEST_BOARD = 24


class Choice(NamedTuple):
    epoch: int
    state: str
    offer: str
    accepted: bool
    rule_accepts: bool
    cost: float  # in expected total reward


@dataclass
class Game:
    """An episode so far."""

    best: float  # what the optimal rule expects from its start
    earned: float = 0.0
    ended: bool = False
    choices: list[Choice] = field(default_factory=list)


def play(plan: Plan, seed: int, ask: Callable[[], bool | None]) -> Game:
    """Print each offer and `ask` whether to accept it. None stops the game."""
    model = plan.model
    env = gym.make("SMDP-v0", model=model)
    observation, _ = env.reset(seed=seed)
    game = Game(float(plan.values[0, observation[STATE]]))
    epochs_played, decisions_in = 0, lru_cache(1)(partial(Decisions.of, planned_of(plan.policy)))
    while not game.ended:
        epoch, state = int(observation[EPOCH]), int(observation[STATE])
        decisions, here = decisions_in(epoch), printable(model.states[state])
        shown = decode(stage_at(model, epoch).expanded(), observation[None])
        pair, outcome = int(shown[0][0]), int(shown[1][0])
        print(f"\nEpoch {epochs_played}, state {here}; {number(game.earned)} earned so far.")
        accepted: bool | None = True
        if outcome >= 0:
            offer = _show(model, decisions, epoch, pair, outcome)
            if (accepted := ask()) is None:
                break
            rule_accepts = bool(decisions.accept[outcome])
            margin = abs(decisions.if_accepted[outcome] - decisions.if_rejected[outcome])
            cost = float(margin * model.discount**epoch) if accepted != rule_accepts else 0.0
            game.choices.append(Choice(epochs_played, here, offer, accepted, rule_accepts, cost))
        observation, reward, game.ended, _, _ = env.step(int(bool(accepted)))
        game.earned += float(reward)
        last = decisions.transitions.pairs_of(state)[-1]
        unseen = outcome < 0 or (not accepted and pair + 1 == last)
        if accepted or unseen:
            epochs_played += 1
            how = f"{_action(model, decisions, last)}, taken unseen," if unseen else "That"
            arrival = printable(model.states[observation[STATE]])
            print(f"{how} leads to {arrival}, and this step {pays(float(reward))}.")
    return game


def _show(model: Model, decisions: Decisions, epoch: int, pair: int, outcome: int) -> str:
    """Print the offer and what is still to come. Gives the offer in a few words."""
    transitions = decisions.transitions
    state, landing = int(transitions.pair_state[pair]), int(transitions.next_state[outcome])
    offer = f"{_action(model, decisions, pair)}: to {printable(model.states[landing])}"
    later = {
        each: _action(model, decisions, each) for each in transitions.pairs_of(state) if each > pair
    }
    if (cells := layout_of(model)) is None:
        offer += f", {pays(decisions.reward[outcome])}"
        for each in later:
            outcomes = transitions.outcomes_of(each)
            mean = weighted_sum(transitions.probability[outcomes], decisions.reward[outcomes])
            later[each] += f" ({pays(mean)} on average)"
    else:
        is_last = epoch + 1 == model.horizon
        next_rewards = (
            model.terminal_rewards
            if is_last
            else stage_at(model, epoch + 1).expanded().rewards.amount
        )
        offer += f", which {pays(next_rewards[landing])} next"
        if max(cells.shape) <= _WIDEST_BOARD:
            print(
                "What each cell pays next:",
                board_text(cells, next_rewards, state, landing),
                sep="\n",
            )
    print(f"On offer is {offer}.\nStill to come: {listing(later.values())}.")
    return offer


def _action(model: Model, decisions: Decisions, pair: int) -> str:
    return printable(model.actions[decisions.transitions.action[pair]])
