"""Recognise a table's header, and the role of each column."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from contextlib import suppress
from datetime import datetime
from typing import Literal, NamedTuple

from ...support.errors import InputError, listing, notify, quote
from ...support.messages import option

# Titles, notes and blank lines above the header can take this many rows.
HEADER_SEARCH_ROWS = 100
_POSITION = re.compile("[0-9]{1,5}")
NUMBER_LIKE = re.compile(r"[\W_]*[0-9][\W0-9eE]*")
PERCENT = re.compile(r"%|(?<![a-z])(per ?cent(age)?s?|pct)(?![a-z])", re.IGNORECASE)


class Role(NamedTuple):
    """What a column can be for."""

    spellings: str = ""  # without case or punctuation; the role's own name counts too
    # A share is at most 1, so 1,234 cannot be one. "other" has no say in the decimal mark.
    kind: Literal["label", "amount", "share", "moment", "other"] = "label"
    summed: bool = True  # whether a total row may add it up
    dispensable: bool = False  # whether two such columns are left unused, and not refused

    @property
    def is_number(self) -> bool:
        return self.kind in ("amount", "share")


class Header(NamedTuple):
    """The headings, and the column of each role."""

    cells: Sequence[str]
    roles: dict[str, int]
    rows: int = 1  # 0 if the table has no header, and the headings are made up


class MissingColumnError(InputError):
    """A table lacks the column for `role`, such as "state". It is None if there is no table."""

    def __init__(self, message: str, role: str | None = None) -> None:
        super().__init__(message)
        self.role = role


class NoHeaderError(MissingColumnError):
    """No row names all the required columns, so another kind of header may be tried."""


def column_option(role: str) -> str:
    """The option that gives a column this role: `columns={"state": "HEADING"}`."""
    return option("columns", {role: "HEADING"})


def plain(heading: str) -> str:
    """`heading` without case, spaces or punctuation."""
    text = unicodedata.normalize("NFKC", heading).casefold()
    text = re.sub("['\u2019\u2032]", "prime", text.strip().removeprefix("'"))
    return "".join(character for character in text if character.isalnum())


def one_spelling(label: str) -> str:
    """The same for a date or a whole number, whether pandas wrote it as a cell or as a heading.

    The cells 2026-01-02 and 7 are the headings 2026-01-02 00:00:00 and 7.0.
    """
    if re.match("[0-9]{4}-[0-9]{2}-[0-9]{2}", label):
        with suppress(ValueError):
            return str(datetime.fromisoformat(label).replace(tzinfo=None))
    return re.sub(r"^(-?[0-9]+)\.0$", r"\1", label)


def _without_unit(heading: str) -> str:
    return plain(re.split(r"(?<=\S)\s*[(\[]", heading[:200].strip())[0])


def given_columns(columns: Mapping[str, str | int] | None) -> dict[str, str]:
    """The user's `columns=`, as text."""
    if not isinstance(columns, Mapping | None):
        raise InputError(f"columns must map roles to headings, not {quote(columns)}")
    return {str(role): str(heading).strip() for role, heading in (columns or {}).items()}


class HeaderFinder:
    """Tests rows for being the header, and remembers the nearest miss.

    `others` says which columns without a role are read too, as role `"#3"` or so: none, those with
    a heading, or all. With "all" they only give context, so a faulty cell in them is no error.
    """

    def __init__(
        self,
        roles: Mapping[str, Role],
        required: Sequence[str],
        columns: Mapping[str, str | int] | None,
        others: Literal["none", "headed", "all"] = "none",
    ) -> None:
        self.known = roles
        self._required = required
        self._others = others
        self.given = given_columns(columns)
        for role in self.given:
            if role not in roles:
                raise InputError(
                    f"columns= maps a role to a heading, and {quote(role)} is no role; "
                    f"the roles are {', '.join(roles)}"
                )
        self.positions = {
            role: int(text) - 1 for role, text in self.given.items() if _POSITION.fullmatch(text)
        }
        self.nearest: tuple[tuple[int, int], Sequence[str], list[str]] = ((0, 0), (), [])

    @property
    def is_positional(self) -> bool:
        """Whether every column is given by its position, so that no heading need match."""
        return set(self.positions) == {*self._required, *self.given}

    def header(self, row: Sequence[str], certain: bool = False) -> Header | None:
        """The header, if the table starts at `row`. It is `certain` to if `row` names a frame's."""
        if not certain and self.is_first_of_data(row):
            cells = [str(number) for number in range(1, len(row) + 1)]
            return self._completed(Header(cells, dict(self.positions), 0))
        found = self.candidates(row)
        missing = [role for role in (*self._required, *self.given) if role not in found]
        if missing:
            merit = (len(found), sum(bool(cell.strip()) for cell in row))
            if merit > self.nearest[0]:
                self.nearest = (merit, row, missing)
            return None
        for role, columns in list(found.items()):
            if len(columns) > 1:
                headings = " and ".join(quote(row[column]) for column in columns[:2])
                problem = (
                    f"columns {headings} could both be the {role}: rename one, or choose with "
                    f'columns={{"{role}": "HEADING"}}'
                )
                if role in self.given or not self.known[role].dispensable:
                    raise InputError(problem)
                notify(f"{problem}. Neither is used")
                del found[role]
        if not certain and self.positions and _counts_columns(row):
            notify(f"the row {', '.join(row)} was taken for the header, as it numbers the columns")
        return self._completed(Header(row, {role: columns[0] for role, columns in found.items()}))

    def needed(self, header: Header) -> list[int]:
        """The columns in which a faulty cell matters."""
        return [
            i for role, i in header.roles.items() if self._others != "all" or role in self.known
        ]

    def failure(self) -> InputError:
        """The error for a table in which no row was the header."""
        _, row, missing = self.nearest
        if not missing:
            return NoHeaderError("the file holds no table")
        role = missing[0]
        wanted = quote(self.given[role]) if role in self.given else role
        message = (
            f"no {wanted} column among {listing(quote(cell) for cell in row if cell.strip())}. The "
            f"header must name {', '.join(self._required).replace('_', ' ')}; "
            f'columns={{"{role}": "HEADING"}} maps other names'
        )
        if any(NUMBER_LIKE.fullmatch(cell[:100]) for cell in row):
            places = ", ".join(f'"{each}": {n}' for n, each in enumerate(self._required, 1))
            message += (
                ". If the header is missing, give each column by its position from 1, as in "
                f"columns={{{places}}} and so on"
            )
        return NoHeaderError(message, role)

    def _completed(self, header: Header) -> Header:
        for place in sorted(set(range(len(header.cells))) - set(header.roles.values())):
            if self._others == "all" or (self._others == "headed" and header.cells[place].strip()):
                header.roles[f"#{place}"] = place
        return header

    def is_first_of_data(self, row: Sequence[str]) -> bool:
        """Whether `row` holds data, in a table whose columns are all given by position."""
        places = self.positions
        if (
            not self.is_positional
            or not all(0 <= place < len(row) for place in places.values())
            or not all(row[places[role]].strip() for role in self._required)
            or (_counts_columns(row) and self._has_numbered_headings(row))
        ):
            return False
        numbers = [row[i] for role, i in places.items() if self.known[role].is_number]
        if numbers:
            return any(NUMBER_LIKE.fullmatch(cell[:100]) for cell in numbers)
        return not any(self.known[role].is_number for role in self.candidates(row))

    def _has_numbered_headings(self, row: Sequence[str]) -> bool:
        return {self.given[role] for role in self.positions} <= {cell.strip() for cell in row}

    def candidates(self, row: Sequence[str]) -> dict[str, list[int]]:
        """For each role that `row` names, the columns that could have it."""
        found: dict[str, list[int]] = {}
        blank: dict[str, list[int]] = {}
        by_position = not self._has_numbered_headings(row)
        for role, heading in self.given.items():
            if by_position and role in self.positions:
                place = self.positions[role]
                if 0 <= place < len(row):
                    (found if row[place].strip() else blank)[role] = [place]
                continue
            exact = [index for index, cell in enumerate(row) if cell.strip() == heading]
            alike = [index for index, cell in enumerate(row) if plain(cell) == plain(heading)]
            found[role] = exact or alike
        taken = {index for columns in found.values() for index in columns}
        free = {i: _without_unit(cell) for i, cell in enumerate(row) if cell and i not in taken}
        for role, meaning in self.known.items():
            if role not in self.given:
                named = [index for index, cell in free.items() if cell == plain(role)]
                others = meaning.spellings.split()
                found[role] = named or [index for index, cell in free.items() if cell in others]
        # pandas leaves its index without a heading. Another heading shows that this is no title.
        if any(columns for role, columns in found.items() if role not in self.positions):
            found |= blank
        return {role: columns for role, columns in found.items() if columns}


def _counts_columns(row: Sequence[str]) -> bool:
    """Whether the row is 0, 1, 2, ... or 1, 2, 3, ..., as pandas writes for unnamed columns."""
    cells = [cell.strip() for cell in row if cell.strip()]
    return any(cells == [str(first + n) for n in range(len(cells))] for first in (0, 1))
