"""The columns that a table of outcomes can have, one for each next state among them."""

import re
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ...model.labels import normal_form
from ...support.errors import InputError, notify, quote
from ..cells.columns import decimal_mark, matches, read_labels, read_numbers
from ..cells.headers import PERCENT, Role, one_spelling, plain
from ..cells.sheets import Sheet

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
    "seen": Role("", "other", dispensable=True),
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
    "seen": "seen unseen blind hidden shown visible observed preview previewed",
}


def notify_unused(sheet: Sheet) -> None:
    """Give a notice for each unused column that sounds as if it mattered."""
    for heading in sheet.unused_headings:
        words = {word.lower() for word in re.findall("[A-Z]?[a-z]+|[A-Z]+(?![a-z])", heading[:200])}
        role = next((role for role, hints in _HINTS.items() if words & set(hints.split())), None)
        unused = f"{sheet.name}: column {quote(heading)} is not used"
        if role == "seen" and role in sheet.known and role not in sheet.roles:
            notify(
                f"{unused}, so every action is shown. To take an action unseen, give it a no in a "
                "column headed seen"
            )
        elif role in sheet.known and role not in sheet.roles:
            notify(f'{unused}. If it is the {role}, say columns={{"{role}": "HEADING"}}')
        elif role in ("cost", "reward"):
            notify(
                f"{unused}: the {role} is column {quote(sheet.heading(role))} alone. If both "
                "count, add them up in one column"
            )


def to_long_form(sheet: Sheet, decimal: str | None) -> Sheet | None:
    """The table with a row for each outcome, or None if it is no such matrix."""
    sheet = _with_seen_as_state(sheet)
    names, of_states = _next_states(sheet)
    others = [role for role in sheet.roles if role not in sheet.known and role not in of_states]
    # A state without rows of its own shows only by the probabilities under it.
    endings = [role for role in others if _holds_probabilities(sheet, role)]
    targets = sorted(of_states + endings, key=sheet.roles.__getitem__)
    if "probability" in set(sheet.roles) - set(targets) or not (of_states or len(endings) > 1):
        return None

    count = len(sheet.row_numbers)
    chunks = [chunk for role in targets for chunk in sheet.columns[role].chunks]
    cells = pa.chunked_array(chunks, pa.string())
    given = ~matches(cells, r"^(-|0*[.,]?0* ?%?)$").reshape(len(targets), count)
    sheet.refuse(given.sum(axis=0) == 0, "action", "has no probability for any next state")
    row, target = np.nonzero(given.T)
    roles = {r: place for r, place in sheet.roles.items() if r in sheet.known and r not in targets}
    columns = {role: sheet.columns[role].take(row) for role in roles}
    labels = pa.chunked_array([[names[role] for role in targets]], pa.string())
    columns |= {"next_state": labels.take(target), "probability": cells.take(target * count + row)}
    taken = {sheet.roles[role] for role in targets}
    header = ["" if place in taken else cell for place, cell in enumerate(sheet.header)]
    if endings:
        named = ", ".join(quote(names[role]) for role in endings[:8])
        sheet.notify(f"these columns were read as next states that end the episode: {named}")
    in_percent = any(PERCENT.search(sheet.heading(role)) for role in targets)
    long = replace(
        sheet,
        header=[*header, "next state", "probability" + " (%)" * in_percent],
        roles=roles | {"next_state": len(header), "probability": len(header) + 1},
        columns=columns,
        row_numbers=sheet.row_numbers[row],
        typed=sheet.typed | ({"probability"} if sheet.typed & set(targets) else set()),
    )
    return replace(long, mark=decimal_mark(long, decimal))


def _with_seen_as_state(sheet: Sheet) -> Sheet:
    """The sheet without the role `seen`, if that column holds a next state's probabilities."""
    if "seen" not in sheet.roles:
        return sheet
    is_state = "seen" in map(plain, read_labels(sheet, "state")[0])
    if not is_state and not matches(sheet.columns["seen"], "^0?[.,]0*[1-9]|%$").any():
        return sheet
    free = {role: role for role in sheet.roles} | {"seen": f"#{sheet.roles['seen']}"}
    return replace(
        sheet,
        roles={free[role]: place for role, place in sheet.roles.items()},
        columns={free[role]: cells for role, cells in sheet.columns.items()},
        typed=frozenset(free.get(role, role) for role in sheet.typed),
    )


def _next_states(sheet: Sheet) -> tuple[dict[str, str], list[str]]:
    """The label that each column would stand for, and the columns of states that have rows."""
    states = set(map(normal_form, read_labels(sheet, "state")[0]))
    by_spelling = {one_spelling(state).casefold(): state for state in states}
    names = {
        role: normal_form(sheet.heading(role).removesuffix("(%)").strip()) for role in sheet.roles
    }
    if len(by_spelling) == len(states):
        for role in set(names) - set(sheet.known):
            names[role] = by_spelling.get(one_spelling(names[role]).casefold(), names[role])
    # A state can be called P or N, which are also short for roles.
    free = [role for role in names if role not in ("state", "action")]
    return names, [r for r in free if names[r] in states and plain(names[r]) != plain(r)]


def _holds_probabilities(sheet: Sheet, role: str) -> bool:
    if plain(sheet.heading(role)) in ("total", "sum", "rowsum", "check"):
        return False
    part = sheet.take(sheet.filled(role) & pc.not_equal(sheet.columns[role], "-").to_numpy())
    most = 100 if PERCENT.search(sheet.heading(role)) else 1
    for mark in ".,":
        try:
            values = read_numbers(replace(part, mark=mark), role)
        except InputError:
            continue
        if values.any() and ((values >= 0) & (values <= most)).all():
            return True
    return False
