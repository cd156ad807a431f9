"""A small problem as plain data, solved by trying every rule. It shares no code with the product.

A *choice* is one way to play one state for one epoch: a row with the expected reward, and then the
probability of each next state. Each planner is the ordinary MDP over some set of choices.
"""

from dataclasses import dataclass
from functools import cache
from itertools import permutations, product, repeat
from typing import NamedTuple

import numpy as np
from scipy.optimize import linprog

N_STATES = 5


class Outcome(NamedTuple):
    next_state: int
    probability: float
    reward: float


class Action(NamedTuple):
    label: int
    outcomes: tuple[Outcome, ...]
    unseen: bool


@dataclass(frozen=True, eq=False)
class Problem:
    menus: tuple  # by epoch and state, the actions in viewing order; one epoch may stand for all
    horizon: int | None
    discount: float
    start: np.ndarray
    terminal_rewards: np.ndarray

    def menu(self, epoch, state):
        return self.menus[min(epoch, len(self.menus) - 1)][state]

    def offers(self, epoch):
        """Each (state, action, outcome) that is a choice."""
        for state in range(N_STATES):
            for action in self.menu(epoch, state)[:-1]:
                yield from ((state, action.label, outcome) for outcome in action.outcomes)


def _row(outcome):
    return np.r_[outcome.reward, np.arange(N_STATES) == outcome.next_state]


def _mean(action):
    return sum(outcome.probability * _row(outcome) for outcome in action.outcomes)


def _viewed(action, accept, later):
    """The choices that accept the outcomes of `action` with these chances, or else go on."""
    taken = np.array([outcome.probability for outcome in action.outcomes]) * accept
    return taken @ [_row(outcome) for outcome in action.outcomes] + (1 - taken.sum()) * later


@cache
def every_rule(menu):
    """Every set of outcomes to accept."""
    if len(menu) == 1:
        return _mean(menu[0])[None]
    sets = (0, 1) if menu[0].unseen else product((0, 1), repeat=len(menu[0].outcomes))
    return np.vstack([_viewed(menu[0], accept, every_rule(menu[1:])) for accept in sets])


@cache
def every_action(menu):
    return np.array([_mean(action) for action in menu])


@cache
def every_order(menu):
    return np.vstack([every_rule(order) for order in permutations(menu)])


def best(choices):
    """A state's value, if it may make any of `choices(menu)`."""
    return lambda epoch, state, menu, worth: (choices(menu) @ worth).max()


@cache
def _joint_draws(menu):
    shown = [
        [(1, _mean(action))]
        if action.unseen
        else [(o.probability, _row(o)) for o in action.outcomes]
        for action in menu
    ]
    draws = list(product(*shown))
    chances = [np.prod([chance for chance, _ in draw]) for draw in draws]
    return np.array(chances), np.array([[row for _, row in draw] for draw in draws])


def lookahead(epoch, state, menu, worth):
    chances, rows = _joint_draws(menu)
    return chances @ (rows @ worth).max(axis=1)


def played(rule, epoch, state, menu):
    """The choice of `rule(epoch, state, action, next_state, reward)`, a chance to accept."""
    row = _mean(menu[-1])
    for action in menu[-2::-1]:
        shown = [(None, 1, np.nan)] if action.unseen else action.outcomes
        accept = [rule(epoch, state, action.label, to, paid) for to, _, paid in shown]
        row = _viewed(action, accept, row)
    return row


def following(rule):
    row = cache(lambda *place: played(rule, *place))
    return lambda epoch, state, menu, worth: row(epoch, state, menu) @ worth


@cache
def values(problem, state_value):
    """By epoch and state, as `Evaluation.values` has them."""
    rows = [problem.terminal_rewards]
    for epoch in reversed(range(problem.horizon)) if problem.horizon else repeat(0):
        worth, row = np.r_[1, problem.discount * rows[0]], problem.terminal_rewards.copy()
        for state in range(N_STATES):
            if menu := problem.menu(epoch, state):
                row[state] = state_value(epoch, state, menu, worth)
        rows.insert(0, row)
        if not problem.horizon and np.abs(row - rows[1]).max() < 4e-15:
            break
    return np.array(rows if problem.horizon else rows[:1])


def density(problem, rule, epochs):
    """The chance of each state by epoch. A terminal state counts on arrival."""
    rows = [problem.start]
    for epoch in range(epochs):
        epoch, after = epoch if problem.horizon else 0, np.zeros(N_STATES)
        for state in range(N_STATES):
            if menu := problem.menu(epoch, state):
                after += rows[-1][state] * played(rule, epoch, state, menu)[1:]
        rows.append(after)
    return np.array(rows)


@cache
def constrained(problem, state, cap, limit):
    """The best mixture of choices that is in `state` with a chance of at most `cap` in each epoch,
    and arrives there at most `limit` times on average. None if there is none."""
    places = [
        (epoch, here, row)
        for epoch, here in product(range(problem.horizon), range(N_STATES))
        if problem.menu(epoch, here)
        for row in np.unique(every_rule(problem.menu(epoch, here)).round(14), axis=0)
    ]
    active = np.array(
        [
            [
                epoch < problem.horizon and bool(problem.menu(epoch, each))
                for each in range(N_STATES)
            ]
            for epoch in range(problem.horizon + 1)
        ]
    )
    leaving, arriving = np.zeros((2, problem.horizon + 1, N_STATES, len(places)))
    gains = np.zeros(len(places))
    for column, (epoch, here, row) in enumerate(places):
        leaving[epoch, here, column], arriving[epoch + 1, :, column] = 1, row[1:]
        closing = row[1:] @ (problem.terminal_rewards * ~active[epoch + 1])
        gains[column] = problem.discount**epoch * (row[0] + problem.discount * closing)
    supply = np.outer(np.arange(problem.horizon + 1) == 0, problem.start)
    visits = np.vstack([arriving[1:, state], arriving[:, state].sum(axis=0)])
    bounds = [cap] * problem.horizon + [limit]
    found = linprog(-gains, visits, bounds, (leaving - arriving)[active], supply[active])
    return -found.fun if found.success else None
