"""Exact value and regret during anyone's Stable-Baselines3 training."""

from typing import Any

from stable_baselines3.common.callbacks import BaseCallback

import planners
from smdp_gym.model.core import model_of
from smdp_gym.support.errors import whole_number

from ..scoring import Yardstick


class RegretCallback(BaseCallback):
    """Logs `exact/value`, `exact/regret` and `exact/score` at the start, the end and in between.

    Args:
        model: A `Model`, or an environment that holds one. The agent never sees it.
        every: The number of steps between evaluations.
        deterministic: As for `planners.evaluate`.

    Attributes:
        history: One dict for each evaluation, with `steps`, `value`, `regret` and `score`.
    """

    def __init__(self, model: Any, every: int = 50_000, *, deterministic: bool = True) -> None:
        super().__init__()
        self._problem = model_of(model)
        self._every = whole_number("every", every, 1)
        self._deterministic = deterministic
        self._yardstick = Yardstick.of(self._problem)
        self.history: list[dict[str, float]] = []

    def _on_training_start(self) -> None:
        self._record()

    def _on_step(self) -> bool:
        if self.num_timesteps // self._every > self.history[-1]["steps"] // self._every:
            self._record()
        return True

    def _on_training_end(self) -> None:
        self._record()
        self.logger.dump(self.num_timesteps)

    def _record(self) -> None:
        value = planners.evaluate(
            self._problem, self.model, deterministic=self._deterministic
        ).value
        measures = self._yardstick.measures(value)
        for name, measure in measures.items():
            self.logger.record(f"exact/{name}", measure)
        if self.history and self.history[-1]["steps"] == self.num_timesteps:
            self.history.pop()
        self.history.append({"steps": self.num_timesteps, **measures})
