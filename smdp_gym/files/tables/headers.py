"""Recognise a table's header, and the role of each column."""

import re
import unicodedata
from collections.abc import Mapping, Sequence

from ...support.errors import InputError, listing, quote

# Written without case, spaces or punctuation. A role's own name always counts too.
_SPELLINGS = {
    "state": "s from fromstate statefrom idstatefrom source sourcestate src currentstate origin",
    "action": "a idaction actionid act choice option",
    "next_state": "sprime s2 sp snext nexts next statenext stateprime newstate to tostate stateto "
    "idstateto target targetstate destination dest dst successor",
    "probability": "p pr prob proba probs probabilities chance likelihood transitionprobability",
    "reward": "r rewards payoff profit utility",
    "cost": "costs",
    "count": "counts n frequency freq observations occurrences",
    "epoch": "t decisionepoch timestep",
    "viewing_order": "",
    "terminal_reward": "",
    "start_probability": "",
    "model_horizon": "",
    "model_discount": "",
}
# Words that suggest a role, but are too vague to assign it.
_HINTS = {
    "cost": "cost costs fee toll",
    "reward": "reward profit revenue income",
    "viewing_order": "order sequence",
    "epoch": "epoch day week month year period",
}
REQUIRED = ("state", "action", "next_state")
# Titles, notes and blank lines above the header can take this many rows.
HEADER_SEARCH_ROWS = 100


def _plain(heading: str) -> str:
    text = unicodedata.normalize("NFKC", heading).casefold()
    text = re.sub("['\u2019\u2032]", "prime", text.strip().removeprefix("'"))
    return "".join(character for character in text if character.isalnum())


def _without_unit(heading: str) -> str:
    return _plain(re.split(r"(?<=\S)\s*[(\[]", heading[:200].strip())[0])


def hinted_role(heading: str) -> str | None:
    """The role that the author of an unknown heading may have meant."""
    words = set(re.findall("[a-z]+", heading[:200].casefold()))
    return next((role for role, hints in _HINTS.items() if words & set(hints.split())), None)


class HeaderFinder:
    """Tests rows for being the header, and remembers the nearest miss."""

    def __init__(self, columns: Mapping[str, str] | None) -> None:
        if not isinstance(columns, Mapping | None):
            raise InputError(f"columns must map roles to headings, not {quote(columns)}")
        self._given = {role: str(heading) for role, heading in (columns or {}).items()}
        for role in self._given:
            if role not in _SPELLINGS:
                raise InputError(
                    f"--column (columns=) maps a role to a heading, and {quote(role)} is no role; "
                    f"the roles are {', '.join(_SPELLINGS)}"
                )
        self._nearest: tuple[tuple[int, int], Sequence[str], list[str]] = ((0, 0), (), [])

    def roles(self, row: Sequence[str]) -> dict[str, int] | None:
        """The column of each role if `row` is the header, and otherwise None."""
        found = self._candidates(row)
        missing = [role for role in (*REQUIRED, *self._given) if role not in found]
        if missing:
            merit = (len(found), sum(bool(cell.strip()) for cell in row))
            if merit > self._nearest[0]:
                self._nearest = (merit, row, missing)
            return None
        for role, columns in found.items():
            if len(columns) > 1:
                headings = " and ".join(quote(row[column]) for column in columns[:2])
                raise InputError(
                    f"columns {headings} could both be the {role}: rename one, or choose with "
                    f"--column {role}=HEADING (columns=)"
                )
        return {role: columns[0] for role, columns in found.items()}

    def failure(self) -> InputError:
        """The error for a table in which no row was the header."""
        _, row, missing = self._nearest
        if not missing:
            return InputError("the file holds no table")
        role = missing[0]
        wanted = quote(self._given[role]) if role in self._given else role
        return InputError(
            f"no {wanted} column among {listing(quote(cell) for cell in row if cell.strip())}. The "
            f"header must name state, action and next state; --column {role}=HEADING (columns=) "
            "maps other names"
        )

    def _candidates(self, row: Sequence[str]) -> dict[str, list[int]]:
        found = {}
        for role, heading in self._given.items():
            exact = [index for index, cell in enumerate(row) if cell.strip() == heading.strip()]
            alike = [index for index, cell in enumerate(row) if _plain(cell) == _plain(heading)]
            found[role] = exact or alike
        taken = {index for columns in found.values() for index in columns}
        free = {i: _without_unit(cell) for i, cell in enumerate(row) if cell and i not in taken}
        for role, spellings in _SPELLINGS.items():
            if role not in self._given:
                named = [index for index, cell in free.items() if cell == _plain(role)]
                others = spellings.split()
                found[role] = named or [index for index, cell in free.items() if cell in others]
        return {role: columns for role, columns in found.items() if columns}
