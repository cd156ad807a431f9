"""A game in the terminal: each offer as a question, and then a review of the choices."""

from collections.abc import Sequence

from planners.policies.explain import pays
from smdp_gym.envs.rendering import board_text
from smdp_gym.model.data import stage_at
from smdp_gym.model.grids import grid_around
from smdp_gym.support import Floats, listing, number, printable, weighted_sum

from ...workflows.game import Game
from ..text import describe, print_table

_WIDEST_BOARD = 24
_WORDS = {False: "reject", True: "accept"}
_YES = ("y", "yes", "a", "accept")
_NO = ("n", "no", "r", "reject")
_QUIT = ("q", "quit")


def play_in_terminal(name: str, game: Game) -> None:
    """Ask about each offer, until the episode ends or the player quits."""
    model = game.model
    print(f"{printable(describe(name, model))}; --seed {game.seed} plays this game again.")
    print("Accept an offer and it happens. Reject it and it is gone. The last is taken unseen.")

    epoch = 0  # With no horizon, the game's own epoch stays 0.
    total_cost = 0.0
    choices: list[Sequence[object]] = []
    while not game.ended:
        here = printable(model.states[game.state])
        print(f"\nEpoch {epoch}, state {here}; {number(game.earned)} earned so far.")
        if _pays_by_state(game):
            amount = stage_at(model, game.epoch).rewards.amount[game.state]
            print(f"Being here {pays(amount)}, whatever you choose.")

        accepted = True
        if game.has_choice:
            offer = _show_offer(game)
            answer = _ask()
            if answer is None:
                break
            accepted = answer
            rule_accepts, cost = game.judge(accepted)
            choices.append((epoch, here, offer, _WORDS[accepted], _WORDS[rule_accepts], cost))
            total_cost += cost

        has_moved = _play_answer(game, accepted)
        if has_moved:
            epoch += 1

    _print_review(game, choices, total_cost)


def _play_answer(game: Game, accepted: bool) -> bool:
    """Step the game, and say what happened. Gives whether an action was taken."""
    last_pair = game.decisions.transitions.pairs_of(game.state)[-1]
    rejects_last_offer = not accepted and game.pair + 1 == last_pair
    is_forced = not game.has_choice or rejects_last_offer
    subject = f"{_action(game, last_pair)}, taken unseen," if is_forced else "That"

    is_by_state = _pays_by_state(game)
    origin = printable(game.model.states[game.state])

    reward = game.step(accepted)
    if not accepted and not is_forced:
        return False
    arrival = printable(game.model.states[game.state])
    reason = ""
    if is_by_state:
        reason = f" for having been in {origin}"
        if _has_terminal_reward(game):
            reason += f" and for ending in {arrival}"
    print(f"{subject} leads to {arrival}, and this step {pays(reward)}{reason}.")
    return True


def _pays_by_state(game: Game) -> bool:
    """Whether this epoch's reward is for the present state, and not for the move."""
    return stage_at(game.model, game.epoch).rewards.is_by_state


def _has_terminal_reward(game: Game) -> bool:
    """Whether the game has ended with one. An end that the discount draws pays none."""
    model = game.model
    is_at_horizon = game.epoch == model.horizon
    is_terminal = not game.decisions.transitions.is_active[game.state]
    return (is_at_horizon or is_terminal) and bool(model.terminal_rewards[game.state])


def _print_review(game: Game, choices: list[Sequence[object]], total_cost: float) -> None:
    print()
    if choices:
        header = ("Epoch", "State", "Offer", "You", "The rule", "Cost")
        print_table("Your choices against the optimal rule", header, choices)
    print(f"Your choices cost {number(total_cost)} in expectation.")

    if game.ended:
        luck = round(game.earned - game.best + total_cost, 9)
        print(
            f"You earned {number(game.earned)}, and the rule expects {number(game.best)} from this "
            f"start. Luck made up {number(luck)}."
        )


def _ask() -> bool | None:
    """Whether the player accepts; None if they quit."""
    while True:
        try:
            answer = input("Accept? [y]es, [n]o or [q]uit: ").strip().lower()
        except EOFError:
            return None
        except UnicodeDecodeError:
            continue

        if answer in _YES:
            return True
        if answer in _NO:
            return False
        if answer in _QUIT:
            return None
        print("Type y, n or q, then Enter.")


def _show_offer(game: Game) -> str:
    """Print the offer and what is still to come. Gives the offer in a few words."""
    transitions = game.decisions.transitions
    if transitions.pair_unseen[game.pair]:
        landing = None
        offer = f"{_action(game, game.pair)}: unseen"
    else:
        landing = int(transitions.next_state[game.outcome])
        offer = f"{_action(game, game.pair)}: to {printable(game.model.states[landing])}"

    grid = grid_around(game.model, game.state)
    is_by_state = _pays_by_state(game)
    if grid is not None:
        next_rewards = _next_rewards(game)
        if landing is not None:
            offer += f", which {pays(next_rewards[landing])} next"
        if max(grid.cells.shape) <= _WIDEST_BOARD:
            print("What each cell pays next:")
            print(board_text(grid, next_rewards, game.state, landing))
    elif not is_by_state and landing is None:
        offer += f", {_on_average(game, game.pair)}"
    elif not is_by_state:
        offer += f", {pays(game.decisions.reward[game.outcome])}"

    later_pairs = [pair for pair in transitions.pairs_of(game.state) if pair > game.pair]
    later = [_later_action(game, pair, is_by_state) for pair in later_pairs]
    print(f"On offer is {offer}.\nStill to come: {listing(later)}.")
    return offer


def _next_rewards(game: Game) -> Floats:
    """(n_states,) what each cell of a grid pays in the next epoch, or at the end."""
    model = game.model
    if game.epoch + 1 == model.horizon:
        return model.terminal_rewards
    return stage_at(model, game.epoch + 1).expanded().rewards.amount


def _later_action(game: Game, pair: int, is_by_state: bool) -> str:
    """Such as "highway (unseen, costs 4 on average)". A reward by state is not repeated."""
    remarks = []
    if game.decisions.transitions.pair_unseen[pair]:
        remarks.append("unseen")
    if not is_by_state:
        remarks.append(_on_average(game, pair))

    name = _action(game, pair)
    return f"{name} ({', '.join(remarks)})" if remarks else name


def _on_average(game: Game, pair: int) -> str:
    transitions = game.decisions.transitions
    outcomes = transitions.outcomes_of(pair)
    mean = weighted_sum(transitions.probability[outcomes], game.decisions.reward[outcomes])
    return f"{pays(mean)} on average"


def _action(game: Game, pair: int) -> str:
    return printable(game.model.actions[game.decisions.transitions.action[pair]])
