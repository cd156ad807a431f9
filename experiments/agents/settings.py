"""Every baseline's settings. None was tuned on a task that is reported.

`DEFAULT_AGENTS` were tuned on grids with `reward_seed` 1 and 2, and the others on the hard suite's
families with seed 1. The tasks use seed 0.
"""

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
_DQN = {
    "algorithm": "DQN",
    "embeddings": True,
    "num_envs": 128,
    "train_freq": 2,
    "batch_size": 512,
    "buffer_size": 300_000,
    "gamma": 1.0,
    "learning_rate": 3e-3,
    "learning_starts": 2048,
    "target_update_interval": 2048,
    "exploration_fraction": 0.3,
    "exploration_final_eps": 0.1,
}
_ON_FEATURES = {"embeddings": False, "observation": "features"}

# Beside Stable-Baselines3's own keywords: `embeddings` picks our policy over `MlpPolicy`. The
# learning rate falls linearly to 0, and rewards are divided by the running spread of returns.
SETTINGS: dict[str, dict[str, Any]] = {
    "ppo": _PPO,
    "ppo-onehot": {**_PPO, "embeddings": False},
    "a2c": {
        "algorithm": "A2C",
        "embeddings": True,
        "num_envs": 64,
        "n_steps": 16,
        "gamma": 1.0,
        "gae_lambda": 0.8,
        "learning_rate": 3e-3,
        "ent_coef": 0.03,
        "normalize_advantage": True,
        "use_rms_prop": False,
    },
    "dqn": _DQN,
    "q-learning": {"num_envs": 64, "epsilon": 0.3, "decay": 0.5},
    "model-based": {"num_envs": 64, "epsilon": 0.1, "growth": 0.05},
    "optimistic": {"num_envs": 16, "prior": 1.0, "doubt": 0.3},
    "ppo-features": {
        **_PPO,
        **_ON_FEATURES,
        "num_envs": 32,
        "batch_size": 256,
        "learning_rate": 3e-3,
    },
    "ppo-view": {**_PPO, "embeddings": False, "observation": "view"},
    "dqn-features": {
        **_DQN,
        **_ON_FEATURES,
        "num_envs": 64,
        "train_freq": 1,
        "batch_size": 256,
        "learning_rate": 1e-3,
        "target_update_interval": 512,
        "n_steps": 3,
    },
    "afterstate": {
        "observation": "features",
        "num_envs": 64,
        "tosses": 3.0,
        "tries": 4,
        "growth": 0.25,
    },
}

# What runs if no agent is named. Embeddings, one-hot input and a listed model cannot take the hard
# suite's 40,000 prices.
DEFAULT_AGENTS = "ppo", "ppo-onehot", "a2c", "dqn", "q-learning", "model-based", "afterstate"
HARD_AGENTS = "ppo-features", "dqn-features", "q-learning", "optimistic", "afterstate"
TRANSFER_AGENTS = ("ppo-view",)
NEED_A_HORIZON = "model-based", "afterstate"
