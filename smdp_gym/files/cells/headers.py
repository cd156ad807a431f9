"""Recognise a table's header, and the role of each column."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from contextlib import suppress
from datetime import datetime
from typing import Literal, NamedTuple

from ...support.errors import InputError, listing, notify, quote
from ...support.messages import argument, option

# Titles, notes and blank lines above the header can take this many rows.
HEADER_SEARCH_ROWS = 100
_POSITION = re.compile("[0-9]{1,5}")
NUMBER_LIKE = re.compile(r"[\W_]*[0-9][\W0-9eE]*")
PERCENT = re.compile(r"%|(?<![a-z])(per ?cent(age)?s?|pct)(?![a-z])", re.IGNORECASE)


class Role(NamedTuple):
    """What a column can be for."""

    # Other headings for it, between spaces, in lower case and without punctuation.
    spellings: str = ""
    # A "share", such as a probability, is at most 1, so 1,234 in it has a decimal comma. A "moment"
    # is a date or a time. Numbers in an "other" column have no say in the table's decimal mark.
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


class NearestMiss(NamedTuple):
    """Of the rows that are no header, the one that came closest. The error describes it."""

    merit: tuple[int, int]  # how many roles it names, and how many of its cells are filled
    row: Sequence[str]
    missing: list[str]  # the roles that it lacks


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
    """`heading` in plain form, up to any bracket: "Cost (EUR)" gives "cost"."""
    name, *_ = re.split(r"(?<=\S)\s*[(\[]", heading[:200].strip())
    return plain(name)


def looks_like_number(cell: str) -> bool:
    """Whether a cell holds digits and signs only, as 12, -1.5e3 and $1,200 do."""
    return NUMBER_LIKE.fullmatch(cell[:100]) is not None


def given_columns(columns: Mapping[str, str | int] | None) -> dict[str, str]:
    """The user's `columns=`, as text."""
    if not isinstance(columns, Mapping | None):
        raise InputError(argument("columns") + f" must map roles to headings, not {quote(columns)}")
    return {str(role): str(heading).strip() for role, heading in (columns or {}).items()}


class HeaderFinder:
    """Tests rows for being the header, and remembers the nearest miss.

    `roles` are all that a column can have, and the header must name the `required` ones. `columns`
    is the user's own choice of a heading, or of a position from 1, for some roles.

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
                    option("columns") + f" maps a role to a heading, and {quote(role)} is no role; "
                    f"the roles are {', '.join(roles)}"
                )
        self.positions = {
            role: int(text) - 1 for role, text in self.given.items() if _POSITION.fullmatch(text)
        }
        self.nearest = NearestMiss(merit=(0, 0), row=(), missing=[])

    @property
    def is_positional(self) -> bool:
        """Whether every column is given by its position, so that no heading need match."""
        return set(self.positions) == {*self._required, *self.given}

    def header(self, row: Sequence[str], certain: bool = False) -> Header | None:
        """The header, if the table starts at `row`, and else None.

        `certain` says that `row` holds headings and no data, as a data frame's column names do.
        """
        if not certain and self.is_first_of_data(row):
            cells = [str(number) for number in range(1, len(row) + 1)]
            return self._with_other_columns(Header(cells, dict(self.positions), rows=0))

        found = self.candidates(row)
        missing = [role for role in (*self._required, *self.given) if role not in found]
        if missing:
            n_filled = sum(1 for cell in row if cell.strip())
            merit = (len(found), n_filled)
            if merit > self.nearest.merit:
                self.nearest = NearestMiss(merit, row, missing)
            return None

        roles = self._one_column_each(row, found)
        if not certain and self.positions and _counts_columns(row):
            notify(f"the row {', '.join(row)} was taken for the header, as it numbers the columns")
        return self._with_other_columns(Header(row, roles))

    def _one_column_each(self, row: Sequence[str], found: dict[str, list[int]]) -> dict[str, int]:
        """The column of each role. A role with several is refused, or dropped if it can be."""
        roles = {}
        for role, columns in found.items():
            if len(columns) == 1:
                roles[role] = columns[0]
                continue
            headings = " and ".join(quote(row[column]) for column in columns[:2])
            problem = f"columns {headings} could both be the {role}: rename one, or choose with "
            problem += column_option(role)
            if role in self.given or not self.known[role].dispensable:
                raise InputError(problem)
            notify(problem + ". Neither is used")
        return roles

    def needed(self, header: Header) -> list[int]:
        """The columns in which a faulty cell matters."""
        if self._others == "all":
            return [place for role, place in header.roles.items() if role in self.known]
        return list(header.roles.values())

    def failure(self) -> InputError:
        """The error for a table in which no row was the header."""
        if not self.nearest.missing:
            return NoHeaderError("the file holds no table")

        role = self.nearest.missing[0]
        wanted = quote(self.given[role]) if role in self.given else role
        headings = listing(quote(cell) for cell in self.nearest.row if cell.strip())
        message = (
            f"no {wanted} column among {headings}. The header must name "
            f"{self.required_in_words()}; " + column_option(role) + " maps other names"
        )
        if any(looks_like_number(cell) for cell in self.nearest.row):
            positions = {each: position for position, each in enumerate(self._required, 1)}
            message += ". If the header is missing, give each column by its position from 1, as in "
            message += option("columns", positions) + " and so on"
        return NoHeaderError(message, role)

    def required_in_words(self) -> str:
        """The required roles, as the error lists them."""
        return ", ".join(self._required).replace("_", " ")

    def _with_other_columns(self, header: Header) -> Header:
        """`header`, with a role such as "#3" for each further column that is to be read."""
        taken = set(header.roles.values())
        for place, heading in enumerate(header.cells):
            is_wanted = self._others == "all" or (self._others == "headed" and heading.strip())
            if is_wanted and place not in taken:
                header.roles[f"#{place}"] = place
        return header

    def is_first_of_data(self, row: Sequence[str]) -> bool:
        """Whether `row` holds data, in a table whose columns are all given by position."""
        if not self.is_positional:
            return False
        places = self.positions
        if not all(0 <= place < len(row) for place in places.values()):
            return False
        if not all(row[places[role]].strip() for role in self._required):
            return False
        if _counts_columns(row) and self._has_numbered_headings(row):
            return False

        number_cells = [row[place] for role, place in places.items() if self.known[role].is_number]
        if number_cells:
            return any(looks_like_number(cell) for cell in number_cells)
        # Labels look like headings, so only a heading such as "reward" can show a header.
        return not any(self.known[role].is_number for role in self.candidates(row))

    def _has_numbered_headings(self, row: Sequence[str]) -> bool:
        """Whether the numbers that the user gave stand in `row`, and so may be headings."""
        return {self.given[role] for role in self.positions} <= {cell.strip() for cell in row}

    def candidates(self, row: Sequence[str]) -> dict[str, list[int]]:
        """For each role that `row` names, the columns that could have it."""
        # First the roles that the user gave.
        found: dict[str, list[int]] = {}
        without_heading: dict[str, list[int]] = {}
        by_position = not self._has_numbered_headings(row)
        for role, heading in self.given.items():
            if not by_position or role not in self.positions:
                found[role] = _columns_headed(row, heading)
                continue
            place = self.positions[role]
            if not 0 <= place < len(row):
                continue
            if row[place].strip():
                found[role] = [place]
            else:
                without_heading[role] = [place]

        # Then the others, among the columns that are left. A role's own name beats its spellings.
        taken = {place for columns in found.values() for place in columns}
        free = {i: _without_unit(cell) for i, cell in enumerate(row) if cell and i not in taken}
        for role, meaning in self.known.items():
            if role in self.given:
                continue
            found[role] = [place for place, cell in free.items() if cell == plain(role)]
            if not found[role]:
                spellings = meaning.spellings.split()
                found[role] = [place for place, cell in free.items() if cell in spellings]

        # pandas leaves its index without a heading. Another heading shows that this is no title.
        if any(columns for role, columns in found.items() if role not in self.positions):
            found |= without_heading
        return {role: columns for role, columns in found.items() if columns}


def _columns_headed(row: Sequence[str], heading: str) -> list[int]:
    """The columns with exactly this heading, or else with one that has the same plain form."""
    exact = [place for place, cell in enumerate(row) if cell.strip() == heading]
    if exact:
        return exact
    return [place for place, cell in enumerate(row) if plain(cell) == plain(heading)]


def _counts_columns(row: Sequence[str]) -> bool:
    """Whether the row is 0, 1, 2, ... or 1, 2, 3, ..., as pandas writes for unnamed columns."""
    cells = [cell.strip() for cell in row if cell.strip()]
    numbers = [str(number) for number in range(len(cells) + 1)]
    return cells in (numbers[:-1], numbers[1:])
