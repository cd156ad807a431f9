"""Stand-ins for other libraries' environments, and agents that accept amounts above 0.4."""

from types import SimpleNamespace

import gymnasium as gym


class Shifting:
    """Keeps its environments in workers, and takes 1 from what they show."""

    def __init__(self, *envs):
        self.workers = [SimpleNamespace(env=each, pool=self) for each in envs]

    def reset(self, **options):
        seen, info = self.workers[0].env.reset(**options)
        return seen - 1, info

    def step(self, action):
        seen, *rest = self.workers[0].env.step(action)
        return seen - 1, *rest


class Forwarding:
    """Hands on every attribute, and keeps its environment where Stable-Baselines3 would."""

    def __init__(self, env):
        self.venv = env

    def __getattr__(self, name):
        return getattr(self.venv, name)

    def reset(self):
        return self.venv.reset()

    def step(self, action):
        return self.venv.step(action)


class Holding(Shifting, gym.Env):
    """A Gymnasium environment that is no `Wrapper`."""

    def __init__(self, env):
        super().__init__(env)
        self.observation_space, self.action_space = env.observation_space, env.action_space


def shifted(env):
    return gym.wrappers.TransformObservation(env, lambda seen: seen - 1, None)


class Above:
    """Its `predict` takes no `deterministic`, and gives bare actions."""

    def __init__(self, least=0.4, env=None, **attributes):
        vars(self).update(attributes, least=least)
        self.learn = lambda steps: (env.reset(), env.step(0))

    def predict(self, x):
        return (x[:, 0] > self.least).astype(int)


def behind_a_foreign_wrapper(arena, seed):
    return Above(env=Shifting(arena.make_env()))


def applies_its_wrapper(arena, seed):
    return Above(env=shifted(arena.make_env()))
