"""What an episode's position can show, and how to ask which it is.

A position's *outcome* is the one that is shown, from 0 up, or else one of three markers. Each
predicate takes one outcome or an array of them, and kernels may call it too.
"""

from typing import Any

from ..support.compiled import helper

NO_CHOICE = -1  # The state has a single action, which is taken whatever the answer.
OVER = -2  # The episode has ended.
UNSEEN = -3  # The action on offer is taken or passed before its draw.


@helper
def is_shown(outcome: Any) -> Any:
    """Whether the agent sees what the action on offer would do."""
    return outcome >= 0


@helper
def is_unseen(outcome: Any) -> Any:
    """Whether the agent may take or pass the action on offer, but does not see its outcome."""
    return outcome == UNSEEN


@helper
def is_choice(outcome: Any) -> Any:
    """Whether there is something to reject, shown or unseen."""
    return (outcome >= 0) | (outcome == UNSEEN)


@helper
def is_over(outcome: Any) -> Any:
    """Whether the episode has ended."""
    return outcome == OVER
