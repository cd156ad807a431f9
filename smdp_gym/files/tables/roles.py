"""The columns that a table of outcomes can have."""

import re

from ...support.errors import notify, quote
from .headers import Role
from .sheets import Sheet

ROLES = {
    "state": Role(
        "s from fromstate statefrom idstatefrom source sourcestate src currentstate origin"
    ),
    "action": Role("a idaction actionid act choice option"),
    "next_state": Role(
        "sprime s2 sp snext nexts next statenext stateprime newstate to tostate stateto "
        "idstateto target targetstate destination dest dst successor"
    ),
    "probability": Role(
        "p pr prob proba probs probabilities chance likelihood transitionprobability", "share"
    ),
    "reward": Role("r rewards payoff profit utility", "amount"),
    "cost": Role("costs", "amount"),
    "count": Role("counts n frequency freq observations occurrences", "amount"),
    "epoch": Role("t decisionepoch timestep", "other"),
    "viewing_order": Role("", "other"),
    "terminal_reward": Role("", "amount", summed=False),
    "start_probability": Role("", "share", summed=False),
    "model_horizon": Role("", "other"),
    "model_discount": Role("", "share", summed=False),
    "done": Role("dones isdone episodedone", "other"),
    "terminated": Role("terminations termination isterminated terminates", "other"),
    "truncated": Role("truncations truncation istruncated timelimittruncated", "other"),
}
REQUIRED = ("state", "action", "next_state")
# Words that suggest a role, but are too vague to assign it.
_HINTS = {
    "cost": "cost costs fee fees toll tolls penalty",
    "reward": "reward rewards profit revenue income payoff",
    "viewing_order": "order sequence",
    "epoch": "epoch day week month year period",
    "terminated": "terminal terminals ends ended absorbing finished",
    "truncated": "timeout timeouts",
}


def review_unused(sheet: Sheet) -> None:
    """Give a notice for each unused column that sounds as if it mattered."""
    for heading in sheet.unused_headings:
        words = {word.lower() for word in re.findall("[A-Z]?[a-z]+|[A-Z]+(?![a-z])", heading[:200])}
        role = next((role for role, hints in _HINTS.items() if words & set(hints.split())), None)
        unused = f"{sheet.name}: column {quote(heading)} is not used"
        if role in sheet.known and role not in sheet.roles:
            notify(f"{unused}. If it is the {role}, say --column {role}=HEADING (columns=)")
        elif role in ("cost", "reward"):
            notify(
                f"{unused}: the {role} is column {quote(sheet.heading(role))} alone. If both "
                "count, add them up in one column"
            )
