"""The columns that a table of outcomes can have, and the layout with one for each next state."""

import re
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ...model.labels import normal_form
from ...support.errors import InputError, notify, quote
from ..cells.columns import read_labels
from ..cells.headers import PERCENT, Role, column_option, one_spelling, plain
from ..cells.numbers import decimal_mark, matches, read_numbers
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
_BLANK_OR_ZERO = r"^(-|0*[.,]?0* ?%?)$"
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
        role = _hinted_role(heading)
        if role is None:
            continue
        is_vacant = role in sheet.known and role not in sheet.roles
        unused = f"{sheet.name}: column {quote(heading)} is not used"
        if is_vacant and role == "seen":
            notify(
                f"{unused}, so every action is shown. To take an action unseen, give it a no in a "
                "column headed seen"
            )
        elif is_vacant:
            notify(f"{unused}. If it is the {role}, say " + column_option(role))
        elif role in ("cost", "reward"):
            notify(
                f"{unused}: the {role} is column {quote(sheet.heading(role))} alone. If both "
                "count, add them up in one column"
            )


def _hinted_role(heading: str) -> str | None:
    """The role that a word in `heading` suggests, as Toll does in "RoadToll"."""
    words = {word.lower() for word in re.findall("[A-Z]?[a-z]+|[A-Z]+(?![a-z])", heading[:200])}
    for role, hints in _HINTS.items():
        if words & set(hints.split()):
            return role
    return None


def to_long_form(sheet: Sheet, decimal: str | None) -> Sheet | None:
    """A matrix, with a column of probabilities for each next state, as a row for each outcome.

    The result is None if `sheet` is no such matrix.
    """
    sheet = _with_seen_as_state(sheet)
    label_of, of_states = _next_states(sheet)
    others = [role for role in sheet.roles if role not in sheet.known and role not in of_states]
    # A state without rows of its own shows only by the probabilities under it.
    endings = [role for role in others if _holds_probabilities(sheet, role)]
    targets = sorted(of_states + endings, key=lambda role: sheet.roles[role])
    if "probability" in sheet.roles and "probability" not in targets:
        return None
    if not of_states and len(endings) < 2:
        return None

    long = _stacked(sheet, targets, [label_of[role] for role in targets])
    if endings:
        named = ", ".join(quote(label_of[role]) for role in endings[:8])
        sheet.notify(f"these columns were read as next states that end the episode: {named}")
    return replace(long, mark=decimal_mark(long, decimal))


def _stacked(sheet: Sheet, targets: list[str], labels: list[str]) -> Sheet:
    """The sheet with a row for each probability in the columns `targets`, which have `labels`."""
    chunks = [chunk for role in targets for chunk in sheet.columns[role].chunks]
    cells = pa.chunked_array(chunks, pa.string())  # one column after another
    is_given = ~matches(cells, _BLANK_OR_ZERO).reshape(len(targets), sheet.n_rows)
    sheet.refuse(is_given.sum(axis=0) == 0, "action", "has no probability for any next state")
    row, target = np.nonzero(is_given.T)

    kept = [role for role in sheet.roles if role in sheet.known and role not in targets]
    columns = {role: sheet.columns[role].take(row) for role in kept}
    columns["next_state"] = pa.chunked_array([labels], pa.string()).take(target)
    columns["probability"] = cells.take(target * sheet.n_rows + row)

    # The two new columns come last. The old ones lose their headings, so as not to seem unused.
    stacked_places = {sheet.roles[role] for role in targets}
    header = ["" if place in stacked_places else cell for place, cell in enumerate(sheet.header)]
    roles = {role: sheet.roles[role] for role in kept}
    roles["next_state"] = len(header)
    roles["probability"] = len(header) + 1
    in_percent = any(PERCENT.search(sheet.heading(role)) for role in targets)
    header += ["next state", "probability (%)" if in_percent else "probability"]

    typed = sheet.typed
    if typed & set(targets):
        typed |= {"probability"}
    row_numbers = sheet.row_numbers[row]
    return replace(
        sheet, header=header, roles=roles, columns=columns, row_numbers=row_numbers, typed=typed
    )


def _with_seen_as_state(sheet: Sheet) -> Sheet:
    """The sheet without the role `seen`, if that column holds a next state's probabilities."""
    if "seen" not in sheet.roles:
        return sheet
    states, _ = read_labels(sheet, "state")
    is_state = "seen" in map(plain, states)
    if not is_state and not matches(sheet.columns["seen"], "^0?[.,]0*[1-9]|%$").any():
        return sheet

    renamed = {role: role for role in sheet.roles} | {"seen": f"#{sheet.roles['seen']}"}
    return replace(
        sheet,
        roles={renamed[role]: place for role, place in sheet.roles.items()},
        columns={renamed[role]: cells for role, cells in sheet.columns.items()},
        typed=frozenset(renamed.get(role, role) for role in sheet.typed),
    )


def _next_states(sheet: Sheet) -> tuple[dict[str, str], list[str]]:
    """The next state that each role would stand for, and the roles of states that have rows."""
    texts, _ = read_labels(sheet, "state")
    states = set(map(normal_form, texts))
    label_of = {}
    for role in sheet.roles:
        label_of[role] = normal_form(sheet.heading(role).removesuffix("(%)").strip())

    # A heading may spell a state differently, unless that would confuse two states.
    by_spelling = {one_spelling(state).casefold(): state for state in states}
    if len(by_spelling) == len(states):
        for role in set(label_of) - set(sheet.known):
            spelling = one_spelling(label_of[role]).casefold()
            label_of[role] = by_spelling.get(spelling, label_of[role])

    # A state can be called P or N, which are also short for roles. Only a role's full name wins.
    of_states = []
    for role, label in label_of.items():
        if role not in ("state", "action") and label in states and plain(label) != plain(role):
            of_states.append(role)
    return label_of, of_states


def _holds_probabilities(sheet: Sheet, role: str) -> bool:
    """Whether a column could hold probabilities, with either decimal mark."""
    if plain(sheet.heading(role)) in ("total", "sum", "rowsum", "check"):
        return False
    is_no_dash = pc.not_equal(sheet.columns[role], "-").to_numpy()
    part = sheet.take(sheet.filled(role) & is_no_dash)
    most = 100 if PERCENT.search(sheet.heading(role)) else 1
    for mark in ".,":
        try:
            values = read_numbers(replace(part, mark=mark), role)
        except InputError:
            continue
        if values.any() and ((values >= 0) & (values <= most)).all():
            return True
    return False
