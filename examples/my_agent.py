"""Monte Carlo control, as an entry for `smdp bench --agent my_agent:make_agent`."""

from collections import defaultdict

import numpy as np


class Agent:
    def __init__(self, env, seed):
        self.env, self.random = env, np.random.default_rng(seed)
        self.values = defaultdict(lambda: np.zeros(2))  # observation -> [reject, accept]
        self.visits = defaultdict(lambda: np.zeros(2))

    def learn(self, steps):
        while True:  # The benchmark ends this loop when the steps are spent.
            (observation, _), ended, episode = self.env.reset(), False, []
            while not ended:
                key = tuple(observation)
                explore = self.random.random() < 0.2
                action = self.random.integers(2) if explore else self.values[key].argmax()
                observation, reward, ended, _, _ = self.env.step(action)
                episode.append((key, action, reward))
            earned = 0.0
            for key, action, reward in reversed(episode):
                earned += reward
                self.visits[key][action] += 1
                error = earned - self.values[key][action]
                self.values[key][action] += error / self.visits[key][action] ** 0.8

    def predict(self, observations, deterministic=True):
        return np.array([self.values[tuple(each)].argmax() for each in observations]), None


def make_agent(arena, seed):
    return Agent(arena.make_env(), seed)
