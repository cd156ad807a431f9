"""Run one script of the manual's recipes with its real library, for `make clients`.

Usage: python clients.py LIBRARY. A script leaves `env`, `policy` and its exact `value` behind.
"""

import contextlib
import sys
import tempfile
import time
import warnings

import gymnasium as gym
import numpy as np
from manual import ROOT, blocks

import planners
import smdp_gym

SCRIPTS = {
    block.file: block.text for block in blocks(ROOT / "docs/guides/recipes.md") if block.file
}
LEAST_SCORE = 0.8  # A coin scores 0, and accepting or rejecting everything scores less.


def plain_returns(env, act, rounds, copies=100):
    """The returns of episodes played by `reset` and `step` alone. `act` takes a batch."""
    envs = [gym.make(env.spec) for _ in range(copies)]
    returns = np.zeros((rounds, copies))
    for turn, totals in enumerate(returns):
        playing = {i: each.reset(seed=turn * copies + i)[0] for i, each in enumerate(envs)}
        while playing:
            actions = act(np.stack(list(playing.values())))
            for i, action in zip(list(playing), actions.tolist(), strict=True):
                playing[i], reward, terminated, truncated, _ = envs[i].step(action)
                totals[i] += reward
                if terminated or truncated:
                    del playing[i]
    return returns.ravel()


def check(env, policy, value, rounds=20):
    """The figures, as text. Exits if a rollout contradicts `value`, or if `value` is poor."""
    returns = plain_returns(env, getattr(policy, "predict", policy), rounds)
    error = returns.std(ddof=1) / np.sqrt(len(returns))
    coin = planners.evaluate(env, lambda observations: 0.5).value
    score = (value - coin) / (planners.solve(env).value - coin)
    figures = f"exact {value:.3f}, rollout {returns.mean():.3f} +- {error:.3f}, score {score:.3f}"
    if not abs(returns.mean() - value) <= 4 * error:
        sys.exit(f"The rollout contradicts the exact value: {figures}")
    if score < LEAST_SCORE:
        sys.exit(f"The agent scores below {LEAST_SCORE}: {figures}")
    return figures


def main(library):
    warnings.simplefilter("error", smdp_gym.Notice)
    file, names = f"train_{library}.py", {"__name__": "__main__"}
    start = time.process_time()
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        exec(compile(SCRIPTS[file], file, "exec"), names)
    seconds = time.process_time() - start
    figures = check(names["env"], names["policy"], names["value"])
    print(f"{library}: {figures}, {seconds:.0f} s of processor time")


if __name__ == "__main__":
    main(sys.argv[1])
