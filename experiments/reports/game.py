"""A game in the terminal: each offer as a question, and then a review of the choices."""

from planners.policies.explain import pays
from smdp_gym.envs.rendering import board_text
from smdp_gym.model.data import layout_of, stage_at
from smdp_gym.support import listing, number, printable, weighted_sum

from ..workflows.game import Game
from .text import describe, print_table

_WIDEST_BOARD = 24
_WORDS = "reject", "accept"
_ANSWERS = {
    **dict.fromkeys(("y", "yes", "a", "accept"), True),
    **dict.fromkeys(("n", "no", "r", "reject"), False),
    **dict.fromkeys(("q", "quit")),
}


def play_in_terminal(name: str, game: Game) -> None:
    """Ask about each offer, until the episode ends or the player quits."""
    model = game.model
    epoch = 0
    cost = 0.0
    choices = []
    print(f"{printable(describe(name, model))}; --seed {game.seed} plays this game again.")
    print("Accept an offer and it happens. Reject it and it is gone. The last is taken unseen.")
    while not game.ended:
        here = printable(model.states[game.state])
        accepted = True
        print(f"\nEpoch {epoch}, state {here}; {number(game.earned)} earned so far.")
        if game.outcome >= 0:
            offer = _show_offer(game)
            if (answer := _ask()) is None:
                break
            accepted = answer
            (rule_accepts, loss) = game.judge(answer)
            choices.append((epoch, here, offer, _WORDS[accepted], _WORDS[rule_accepts], loss))
            cost += loss
        last = game.decisions.transitions.pairs_of(game.state)[-1]
        unseen = game.outcome < 0 or (not accepted and game.pair + 1 == last)
        how = f"{_action(game, last)}, taken unseen," if unseen else "That"
        reward = game.step(accepted)
        if accepted or unseen:
            epoch = epoch + 1
            arrival = printable(model.states[game.state])
            print(f"{how} leads to {arrival}, and this step {pays(reward)}.")
    print()
    if choices:
        header = "Epoch", "State", "Offer", "You", "The rule", "Cost"
        print_table("Your choices against the optimal rule", header, choices)
    print(f"Your choices cost {number(cost)} in expectation.")
    if game.ended:
        print(
            f"You earned {number(game.earned)}, and the rule expects {number(game.best)} from this "
            f"start. Luck made up {number(round(game.earned - game.best + cost, 9))}."
        )


def _ask() -> bool | None:
    while True:
        try:
            answer = input("Accept? [y]es, [n]o or [q]uit: ").strip().lower()
        except EOFError:
            return None
        except UnicodeDecodeError:
            continue
        if answer in _ANSWERS:
            return _ANSWERS[answer]
        print("Type y, n or q, then Enter.")


def _show_offer(game: Game) -> str:
    """Print the offer and what is still to come. Gives the offer in a few words."""
    model = game.model
    decisions = game.decisions
    pair = game.pair
    outcome = game.outcome
    state = game.state
    transitions = decisions.transitions
    landing = None if transitions.pair_unseen[pair] else int(transitions.next_state[outcome])
    where = "unseen" if landing is None else f"to {printable(model.states[landing])}"
    offer = f"{_action(game, pair)}: {where}"
    later = {each: _action(game, each) for each in transitions.pairs_of(state) if each > pair}
    if (cells := layout_of(model)) is None:
        offer += (
            f", {_on_average(game, pair) if landing is None else pays(decisions.reward[outcome])}"
        )
        for each in later:
            later[each] += (
                f" ({'unseen, ' if transitions.pair_unseen[each] else ''}{_on_average(game, each)})"
            )
    else:
        next_rewards = model.terminal_rewards
        if game.epoch + 1 != model.horizon:
            next_rewards = stage_at(model, game.epoch + 1).expanded().rewards.amount
        if landing is not None:
            offer += f", which {pays(next_rewards[landing])} next"
        for each in later:
            later[each] += " (unseen)" if transitions.pair_unseen[each] else ""
        if max(cells.shape) <= _WIDEST_BOARD:
            print("What each cell pays next:")
            print(board_text(cells, next_rewards, state, landing))
    print(f"On offer is {offer}.\nStill to come: {listing(later.values())}.")
    return offer


def _on_average(game: Game, pair: int) -> str:
    transitions = game.decisions.transitions
    outcomes = transitions.outcomes_of(pair)
    mean = weighted_sum(transitions.probability[outcomes], game.decisions.reward[outcomes])
    return f"{pays(mean)} on average"


def _action(game: Game, pair: int) -> str:
    return printable(game.model.actions[game.decisions.transitions.action[pair]])
