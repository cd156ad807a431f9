"""Rules that users write in their own labels and amounts."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from smdp_gym import InputError
from smdp_gym.envs.observations import Offer
from smdp_gym.support import quote

from .offers import label_array


@dataclass(frozen=True)
class OfferPolicy:
    """What `offer_policy` makes. Called on an environment's `offer`, it gives the rule's answer."""

    rule: Callable[[Any], Any]
    batch: bool

    def __call__(self, offer: Offer | None) -> Any:
        if offer is None:  # There is nothing to decide.
            return 1
        if not isinstance(offer, Offer):
            raise InputError(
                f"an offer policy takes env.unwrapped.offer, not an observation: {quote(offer)}"
            )
        if not self.batch:
            return self.rule(offer)

        # The rule takes arrays, so it is asked about a batch of one.
        columns = [label_array([field], np.zeros(1, int)) for field in offer]
        answers = self.rule(Offer._make(columns))
        return np.ravel(answers)[0]

    def answers(self, columns: Any) -> Any:
        """The rule's answers, unchecked, for an `Offer` of arrays."""
        if self.batch:
            return self.rule(columns)

        answers = []
        lists = [column.tolist() for column in columns]
        for fields in zip(*lists, strict=True):
            offer = Offer._make(fields)
            try:
                answers.append(self.rule(offer))
            except Exception as error:
                error.add_note(f"The policy was asked about {offer}.")
                raise
        return answers


def offer_policy(rule: Callable[[Any], Any], *, batch: bool = False) -> OfferPolicy:
    """A policy from a rule in your own labels and amounts.

    Args:
        rule: Takes an offer with the fields `state`, `action`, `next_state`, `reward` and `epoch`,
            and gives True, False or a probability of accepting. The reward is not discounted, and
            a cost is a negative reward. An unseen action has `next_state` None, `reward` NaN.
        batch: Ask about many offers at once, which is quicker. Each field is then an array.

    Returns:
        A policy for `evaluate`, `simulate` and the others, on any model and under any wrapper.
        In a loop of your own, call it on `env.unwrapped.offer`.

    Raises:
        InputError: If `rule` cannot be called.

    Example:
        >>> import planners, smdp_gym
        >>> picky = planners.offer_policy(lambda offer: offer.reward >= 7)
        >>> round(planners.evaluate(smdp_gym.admissions(), picky).value, 2)
        36.81
    """
    if not callable(rule):
        raise InputError(f"offer_policy needs a function of an offer, not {quote(rule)}")
    return OfferPolicy(rule, bool(batch))
