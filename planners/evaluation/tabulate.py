"""Ask any kind of policy for its probability of accepting each outcome."""

from collections.abc import Callable
from typing import Any

import numpy as np

from smdp_gym.envs.observations import encode, mean_the_same, observation_sizes, observation_space
from smdp_gym.model.core import Model, stage_at
from smdp_gym.support.arrays import Array, Floats, Ints
from smdp_gym.support.errors import InputError, notify, quote

from ..plan import Plan
from ..policies import Policy
from ..sweep import Sweeper

# A neural policy may expand each observation to one-hot form; a batch holds this many entries.
_ONE_HOT_ENTRIES = 2**23
_SMALLEST_BATCH = 64
_PROBES = 256


class Tabulator:
    """A policy as a table over each epoch's outcomes, with 1 for the outcomes of a last action."""

    def __init__(self, sweep: Sweeper, policy: Any, deterministic: bool) -> None:
        self._sweep = sweep
        model = sweep.model
        policy = policy.policy if isinstance(policy, Plan) else policy
        self.native = policy if isinstance(policy, Policy) and policy._model is model else None
        if self.native is None:
            self._ask = _as_function(model, policy, deterministic)
            self._sizes, self._probed = observation_sizes(model), False

    def table(self, epoch: int, states: Ints | None = None) -> Array:
        """(n_outcomes,) for `epoch`. If `states` is given, the others' entries mean nothing."""
        if self.native is not None:
            return self.native._tabulate(self._sweep, epoch)
        transitions = stage_at(self._sweep.model, epoch).transitions
        wanted = ~transitions.pair_forced
        if states is not None:
            occupied = np.zeros(transitions.n_states, bool)
            occupied[states] = True
            wanted &= occupied[transitions.pair_state]
        outcomes = transitions.outcomes_in(np.flatnonzero(wanted))
        table = np.ones(transitions.n_outcomes)
        size = max(_ONE_HOT_ENTRIES // sum(self._sizes), _SMALLEST_BATCH)
        for first in range(0, len(outcomes), size):
            batch = outcomes[first : first + size]
            observations = encode(transitions, epoch, batch, len(self._sizes))
            table[batch] = self._answer(observations)
            if not self._probed:
                self._probe(np.resize(observations, (min(_PROBES, size), len(self._sizes))))
        return table

    def _answer(self, observations: Ints) -> Floats:
        try:
            answer = self._ask(observations)
        except Exception as error:
            error.add_note(
                f"A policy gets one observation a row, here {observations.shape} in all."
            )
            raise
        return _probabilities(answer, observations)

    def _probe(self, observations: Ints) -> None:
        """A table would freeze a policy's own coin tosses, and give a wrong value in silence."""
        self._probed = True
        change = np.abs(self._answer(observations.copy()) - self._answer(observations.copy()))
        if change.max() > 1e-6:
            shown = observations[change.argmax()].tolist()
            raise InputError(
                f"the policy gave two answers for observation {shown}. It must not draw at random: "
                "predict must be greedy, and a function can give its probability of accepting"
            )


def _as_function(model: Model, policy: Any, deterministic: bool) -> Callable[[Ints], Any]:
    if isinstance(policy, Policy):
        if not mean_the_same(policy._model, model):
            notify(
                "the plan is for a model with other states, viewing orders or ranks. Observations "
                "hold indices, so it may mistake what they show; its own model is plan.model"
            )
        return policy.accept_probability
    if not hasattr(policy, "predict"):
        if callable(policy):
            return policy  # type: ignore[no-any-return]
        raise InputError(
            "policy must be a plan's policy, an object with Stable-Baselines3's predict, or a "
            f"function from observations to probabilities of accepting, not {quote(policy)}"
        )
    sizes = getattr(getattr(policy, "observation_space", None), "nvec", None)
    if sizes is not None and not np.array_equal(sizes, observation_space(model).nvec):
        raise InputError(
            f"the agent is for another problem: its observation sizes are {sizes.tolist()}, "
            f"and this model's are {list(observation_sizes(model))}"
        )

    def act(observations: Ints) -> Floats:
        answer = policy.predict(observations, deterministic=True)
        actions = _probabilities(answer[0] if isinstance(answer, tuple) else answer, observations)
        if (partial := (actions != 0) & (actions != 1)).any():
            raise InputError(f"predict must give actions, 0 or 1, not {actions[partial][0]}")
        return actions

    return act if deterministic else _sampling(policy, act)


def _sampling(agent: Any, act: Callable[[Ints], Floats]) -> Callable[[Ints], Any]:
    """The true probabilities of `predict(deterministic=False)`."""
    network = getattr(agent, "policy", agent)
    if hasattr(network, "q_net"):  # DQN explores by coin, not by a softmax.
        rate = getattr(agent, "exploration_rate", 0.0)
        return lambda observations: rate / 2 + (1 - rate) * act(observations)
    if not hasattr(network, "get_distribution"):
        raise InputError(
            "deterministic=False needs the agent's true probabilities, which its predict does not "
            "give: pass a function from observations to probabilities of accepting"
        )

    def softmax(observations: Ints) -> Any:
        network.set_training_mode(False)
        distribution = network.get_distribution(network.obs_to_tensor(observations)[0])
        return distribution.distribution.probs[:, 1].detach().cpu().numpy()

    return softmax


def _probabilities(answer: Any, observations: Ints) -> Floats:
    count = len(observations)
    chances = np.asarray(answer)
    if chances.dtype.kind not in "biuf" or chances.shape not in ((), (count,), (count, 1)):
        raise InputError(
            f"the policy must give one number for each of {count} observations, not "
            + (f"shape {chances.shape}" if chances.dtype.kind in "biuf" else quote(answer))
        )
    chances = np.broadcast_to(chances.astype(np.float64).ravel(), count)
    if not (valid := (chances >= 0) & (chances <= 1)).all():
        row = np.argmin(valid)
        raise InputError(
            f"the policy gave {chances[row]} for observation {observations[row].tolist()}; an "
            "action is 0 or 1, and a probability of accepting lies between them"
        )
    return chances
