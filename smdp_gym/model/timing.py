"""Models whose epochs carry a meaning, so that other settings would make them another problem."""

from typing import Literal, TypeAlias

from ..support.errors import InputError

# "deadline": the last stages force a capacity to be filled, so they are tied to the horizon.
# "paired": an offer takes two epochs. One cannot do, as an offer's level outlasts passing it, and
# a model forgets an outcome that is rejected.
Timing: TypeAlias = Literal["plain", "deadline", "paired"]

MEANINGS: dict[Timing, str] = {
    "deadline": "this model must fill its capacity by its last offer",
    "paired": (
        "this model follows the level of the offers, and takes two epochs for each offer, with "
        "the square root of the discount in each"
    ),
}


def require_changeable(timing: Timing, given: list[str], is_new_horizon: bool) -> None:
    """Raise unless a model with this timing can be given the settings with these names."""
    if timing == "paired" and given:
        # Even a value that the model has already is refused, as it would be meant in offers.
        setting, advice = given[0], "save it again from `smdp offers`, with the terms that you want"
    elif timing == "deadline" and is_new_horizon:
        setting, advice = "horizon", "build it again with the horizon that you want"
    else:
        return
    raise InputError(f"{MEANINGS[timing]}, so it cannot take another {setting}=: {advice}")
