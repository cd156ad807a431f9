"""Every baseline's settings. They were tuned on grids with `reward_seed` 1 and 2, never 0."""

from typing import Any

_PPO = {
    "algorithm": "PPO",
    "embeddings": True,
    "num_envs": 256,
    "n_steps": 32,
    "batch_size": 1024,
    "n_epochs": 4,
    "gamma": 1.0,
    "gae_lambda": 0.8,
    "learning_rate": 6e-3,
    "ent_coef": 0.03,
}

# Beside Stable-Baselines3's own keywords: `embeddings` picks our policy over `MlpPolicy`. The
# learning rate falls linearly to 0, and rewards are divided by the running spread of returns.
SETTINGS: dict[str, dict[str, Any]] = {
    "ppo": _PPO,
    "ppo-onehot": {**_PPO, "embeddings": False},
}
