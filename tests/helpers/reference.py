"""Random problems, and slow, plain calculations that share no code with the planners."""

import itertools
from collections import defaultdict

import numpy as np
from hypothesis import strategies

from smdp_gym import Model

seeds = strategies.integers(0, 2**32 - 1)

THREE_EXITS = [
    ("street", "Exit 1", "home", 0.5, -10),
    ("street", "Exit 1", "home", 0.5, -30),
    ("street", "Exit 2", "home", 0.7, -8),
    ("street", "Exit 2", "home", 0.3, -40),
    ("street", "Exit 3", "home", 0.6, -5),
    ("street", "Exit 3", "home", 0.4, -35),
]


def random_arrays(generator, states, actions, outcomes):
    """Ragged transitions in which state 0 always has an action, with rewards of any shape."""
    transitions = np.zeros((states, actions, states))
    for state, action in np.ndindex(states, actions):
        if (state, action) == (0, 0) or generator.random() < 0.7:
            size = generator.integers(1, min(outcomes, states) + 1)
            targets = generator.choice(states, size, replace=False)
            transitions[state, action, targets] = generator.dirichlet(np.ones(size) * 2)
    shape = transitions.shape[: generator.integers(1, 4)]
    # Whole-number rewards make exact ties common.
    return transitions, generator.normal(0, 3, shape).round(generator.integers(0, 3))


def random_model(seed, states=5, actions=4, outcomes=3, horizon=4):
    """A ragged model: time-varying, or stationary with several rewards for one next state."""
    generator = np.random.default_rng(seed)
    settings = {
        "terminal_rewards": generator.normal(0, 3, states),
        "discount": generator.choice([1.0, 0.9, 0.5] if horizon else [0.9, 0.5]),
    }
    if horizon and seed % 3:
        epochs = [random_arrays(generator, states, actions, outcomes) for _ in range(horizon)]
        return Model.from_epochs(epochs, **settings)
    rows = [(0, 0, state, 0.0, 0.0) for state in range(states)]
    for state, action in np.ndindex(states, actions):
        if (state, action) == (0, 0) or generator.random() < 0.6:
            for chance in generator.dirichlet(np.ones(generator.integers(1, outcomes + 1)) * 2):
                reward = generator.normal(0, 3)
                rows.append((state, action, generator.integers(states), chance, round(reward)))
    return Model.from_outcomes(rows, horizon, **settings)


def menus(model, epoch, ahead):
    """state -> for each action in viewing order, a list of (probability, worth of accepting)."""
    found = defaultdict(lambda: defaultdict(list))
    for state, action, target, chance, reward in model.outcomes(epoch):
        worth = reward + model.discount * ahead[model.state_index(target)]
        found[model.state_index(state)][action].append((chance, worth))
    return {state: list(actions.values()) for state, actions in found.items()}


def backward(model, state_value):
    """First-epoch values, where `state_value` turns one state's menu into its value."""
    values = model.terminal_rewards
    for epoch in reversed(range(model.horizon)):
        ahead, values = values, model.terminal_rewards.copy()
        for state, menu in menus(model, epoch, ahead).items():
            values[state] = state_value(menu)
    return values


def best_subsets(menu):
    """Try every set of outcomes to accept."""
    best = -np.inf
    for marks in itertools.product((0, 1), repeat=sum(map(len, menu[:-1]))):
        accepted, reach, total = itertools.chain(marks, itertools.repeat(1)), 1.0, 0.0
        for outcomes in menu:
            taken = [outcome for outcome in outcomes if next(accepted)]
            total += reach * sum(chance * worth for chance, worth in taken)
            reach *= 1 - sum(chance for chance, _ in taken)
        best = max(best, total)
    return best


def best_mean(menu):
    return max(sum(chance * worth for chance, worth in outcomes) for outcomes in menu)


def best_of_all_draws(menu):
    return sum(
        np.prod([chance for chance, _ in draws]) * max(worth for _, worth in draws)
        for draws in itertools.product(*menu)
    )


def roll_out(env, policy, episodes, seed=0):
    """Returns from the single environment."""
    env.reset(seed=seed)
    returns = np.zeros(episodes)
    for episode in range(episodes):
        (observation, _), ended = env.reset(), False
        while not ended:
            observation, reward, ended, _, _ = env.step(policy(observation))
            returns[episode] += reward
    return returns


def roll_out_vector(env, policy, seed=0):
    """The first return of each copy of a vector environment."""
    observations, _ = env.reset(seed=seed)
    returns, going = np.zeros(env.num_envs), np.ones(env.num_envs, bool)
    while going.any():
        observations, rewards, ended, _, _ = env.step(policy(observations))
        returns += going * rewards
        going &= ~ended
    return returns


def agrees(returns, value):
    """Whether a sample's mean is within four and a half standard errors of `value`."""
    return abs(returns.mean() - value) <= 4.5 * returns.std() / np.sqrt(len(returns)) + 1e-9
