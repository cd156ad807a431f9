"""A column's numbers, as people write them: 0.5, 0,5, 50%, 1/2, 1,234.50, (12), $3."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from decimal import Decimal
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ...model.distribution import Distribution
from ...support.arrays import Array, Bools, Floats, Ints
from ...support.errors import InputError, quote
from ...support.memory import require_memory
from ...support.messages import argument, message_of, option
from .distributions import NAMED, named_distribution, parameters_in
from .headers import PERCENT
from .sheets import Sheet, Texts, cell_bytes

_DURATION = re.compile(r"-?([0-9]+ days?,? \+?)?[0-9]+:[0-9]{2}(:[0-9]{2}([.,][0-9]+)?)?")
_OTHER_MARK = {".": ",", ",": "."}
CURRENCY_MARKS = "$€£¥"
_SIGNS = str.maketrans({"\u2212": "-", "\u2013": "-", **dict.fromkeys(CURRENCY_MARKS)})
_LONGEST = 100  # characters in a number
_PLACES = 10.0 ** -np.arange(20)  # the size of the last digit, by the number of decimals
_BYTES_A_DISTRIBUTION = 2**22
# Such as 0.5 or 1.2345. With three decimals, the point might separate thousands.
_CLEAR_POINT = r"^-?[0-9]*\.([0-9]{1,2}|[0-9]{4,})$"


class _Cell(NamedTuple):
    row: int
    role: str


class _Number(NamedTuple):
    value: float
    last_place: float  # the size of its last printed digit: 0.01 for 1.25, and 0 for a fraction


_NO_NUMBER = _Number(math.nan, math.nan)


@dataclass
class _MarkEvidence:
    """What a table's numbers show about its decimal mark."""

    # For each mark, the first cell in which it must be the decimal mark, as in 0,5.
    certain: dict[str, _Cell] = field(default_factory=dict)
    doubtful: _Cell | None = None  # the first cell such as 1,234
    implied: str | None = None  # A cell such as 1,234,567 implies the other mark.


def decimal_mark(sheet: Sheet, given: str | None) -> str:
    """The table's decimal mark. 1,234 may mean two things, so other cells must settle it."""
    if given not in (None, ".", ","):
        raise InputError(argument("decimal") + f" must be '.' or ',', not {quote(given)}")
    # A workbook's own numbers come with a point, whatever the spreadsheet shows.
    if given == "." or (given == "," and not sheet.has_fractions):
        return given

    roles = [role for role in sheet.columns if _kind(sheet, role) in ("share", "amount")]
    roles = [role for role in roles if role not in sheet.typed]
    columns = [sheet.columns[role] for role in roles]
    # Spreadsheets put semicolons between cells where the comma is the decimal mark.
    only_points = sheet.delimiter != ";" and not any(has_character(each, ",") for each in columns)
    # The first rows nearly always settle it, which spares a search of the others.
    if only_points and any(matches(each[:100], _CLEAR_POINT).any() for each in columns):
        return "."

    evidence = _evidence_of_marks(sheet, roles)
    has_point = "." in evidence.certain or sheet.has_fractions
    comma = evidence.certain.get(",")
    if comma is not None and has_point:
        problem = "has a decimal comma, but other cells have a point"
        raise sheet.error(comma.row, comma.role, problem)
    if has_point:
        return "."
    if comma is not None:
        return ","
    if evidence.implied is not None:
        return evidence.implied

    doubtful = evidence.doubtful
    if doubtful is None:
        return "."
    if only_points and not _looks_grouped(sheet.columns[doubtful.role]):
        doubt = "was read with a decimal point; if the point marks thousands, say "
        sheet.notify(sheet.about_cell(doubtful.row, doubtful.role, doubt + option("decimal", ",")))
        return "."
    problem = "may have decimals or thousands, and no other cell tells which: say "
    problem += option("decimal", ".") + " or " + option("decimal", ",")
    raise sheet.error(doubtful.row, doubtful.role, problem)


def _evidence_of_marks(sheet: Sheet, roles: list[str]) -> _MarkEvidence:
    """Search the columns of these roles for points and commas."""
    evidence = _MarkEvidence()
    for role in roles:
        column, rows = _spelled_numbers(sheet.columns[role])
        for mark in ".,":
            if not has_character(column, mark):
                continue
            decimals = rf"^[^{mark}]*[{mark}][0-9]+[^.,]*$"
            thousands = rf"^[^0-9.,]*[1-9][0-9]{{0,2}}[{mark}][0-9]{{3}}[^0-9.,]*$"
            millions = rf"^[^0-9.,]*[0-9]{{1,3}}([{mark}][0-9]{{3}}){{2,}}[^0-9.,]*$"

            is_unclear = matches(column, thousands)
            is_unclear &= _kind(sheet, role) == "amount"  # A share is never in the thousands.
            is_clear = matches(column, decimals) & ~is_unclear
            if is_clear.any():
                evidence.certain.setdefault(mark, _Cell(int(rows[np.argmax(is_clear)]), role))
            if is_unclear.any() and evidence.doubtful is None:
                evidence.doubtful = _Cell(int(rows[np.argmax(is_unclear)]), role)
            if matches(column, millions).any():
                evidence.implied = _OTHER_MARK[mark]
    return evidence


def _looks_grouped(column: Texts) -> bool:
    """Whether its points seem to separate thousands, as in 893, 640, 1.701 and 2.250.

    A program that wrote decimals would have written either 893.000 or 2.25.
    """

    def count(digits: str) -> int:
        return int(matches(column, f"^[^0-9.]*{digits}[^0-9.]*$").sum())

    n_whole = count("[0-9]+")
    n_hundreds = count("[0-9]{3}")
    n_with_point = count(r"[0-9]+\.[0-9]+")
    n_with_last_zero = count(r"[0-9]+\.[0-9]+0")
    return n_with_last_zero > 0 and n_with_point > 1 and n_hundreds > max(n_whole / 2, 1)


def _spelled_numbers(column: Texts) -> tuple[Texts, Ints | range]:
    """The column with each distribution's parameters in its place, and the row of each number."""
    if not has_character(column, "("):
        return column, range(len(column))
    parts = [parameters_in(text) or [text] for text in column.to_pylist()]
    rows = np.repeat(np.arange(len(parts)), list(map(len, parts)))
    return pa.chunked_array([[each for part in parts for each in part]], pa.string()), rows


def _kind(sheet: Sheet, role: str) -> str:
    return sheet.known[role].kind if role in sheet.known else "other"


def roles_of_kind(sheet: Sheet, kind: str) -> list[str]:
    return [role for role in sheet.roles if _kind(sheet, role) == kind]


def _mark(sheet: Sheet, role: str) -> str:
    """A column's decimal mark. Numbers from a data frame were turned into text with a point."""
    return "." if role in sheet.typed else sheet.mark


def has_character(column: Texts, character: str) -> bool:
    """False only if no cell holds this character."""
    return any((raw == ord(character)).any() for raw in cell_bytes(column))


def matches(column: Texts, pattern: str) -> Bools:
    """In which cells the regular expression is found."""
    return np.array(pc.match_substring_regex(column, pattern).to_numpy())


def read_numbers(sheet: Sheet, role: str) -> Floats:
    """A column in which every cell must be a finite number."""
    values = numbers_or_nan(sheet, role)
    bad = ~np.isfinite(values)
    sheet.refuse(bad, role, why_no_number(sheet, role, bad))
    return values


def why_no_number(sheet: Sheet, role: str, bad: Bools) -> str:
    """What is wrong with the first `bad` cell of a column of numbers."""
    if bad.any() and _DURATION.fullmatch(sheet.text(bad.argmax(), role)[:_LONGEST]):
        return (
            "is a duration, which needs a unit: write it as a number, such as of minutes (in "
            "pandas, column.dt.total_seconds() / 60)"
        )
    return "is not a finite number"


def numbers_or_nan(sheet: Sheet, role: str) -> Floats:
    """A column's numbers, with NaN for each cell that holds none."""
    column = sheet.columns[role]
    mark = _mark(sheet, role)
    values = _plain_numbers(column, mark)
    if values is None:
        values = convert_cells(column, lambda text: _parse(text, mark).value)
    scale = _header_scale(sheet, role)
    return np.asarray(values if scale is None else values * scale, np.float64)


def _plain_numbers(column: Texts, mark: str) -> Floats | None:
    """The column's numbers by Arrow's fast parser, or None if some cell is beyond it."""
    column = _ungrouped(column, mark)
    if mark == ",":
        if has_character(column, "."):
            return None
        column = pc.replace_substring(column, ",", ".")
    try:
        return np.asarray(pc.cast(column, pa.float64()).to_numpy())
    except pa.ArrowInvalid:
        return None


def _ungrouped(column: Texts, mark: str) -> Texts:
    """Without thousands separators, if every one of them stands where it should."""
    other = _OTHER_MARK[mark]
    grouped = rf"^-?([0-9]+|[1-9][0-9]{{0,2}}([{other}][0-9]{{3}})+)([{mark}][0-9]+)?$"
    if has_character(column, other) and matches(column, grouped).all():
        return pc.replace_substring(column, other, "")
    return column


def read_amounts(sheet: Sheet, role: str) -> Array:
    """As `read_numbers`, but a cell may name a distribution. The array then holds objects."""
    column = sheet.columns[role]
    if not has_character(column, "("):
        return read_numbers(sheet, role)
    is_named = matches(column, NAMED)
    if not is_named.any():
        return read_numbers(sheet, role)

    amounts = np.empty(sheet.n_rows, object)
    if not is_named.all():
        amounts[~is_named] = read_numbers(sheet.take(~is_named), role)

    mark = _mark(sheet, role)
    by_text: dict[str, Distribution] = {}
    texts = column.filter(is_named).to_pylist()
    for row, text in zip(np.flatnonzero(is_named), texts, strict=True):
        if text not in by_text:
            parameters = [_parse(each, mark).value for each in parameters_in(text) or ()]
            size = _BYTES_A_DISTRIBUTION * (len(by_text) + 1)
            try:
                require_memory(size, "this many distinct distributions")
                by_text[text] = named_distribution(text, parameters)
            except InputError as error:
                raise sheet.error(row, role, message_of(error)) from None
        amounts[row] = by_text[text]
    return amounts


def rounding_slack(sheet: Sheet, role: str) -> Floats:
    """How far each printed probability can be from the number that it was rounded from.

    Whole numbers and fractions are exact. One decimal counts as two: 0.5 + 0.3 + 0.1 is a slip
    far more often than a rounding.
    """
    column = sheet.columns[role]
    mark = _mark(sheet, role)
    scale = _header_scale(sheet, role)
    if scale is not None or any(has_character(column, sign) for sign in "eE%/"):
        last_place = convert_cells(column, lambda text: _parse(text, mark).last_place)
        if scale is not None:
            last_place *= scale
    else:
        position = pc.find_substring(column, mark).to_numpy()
        decimals = pc.binary_length(column).to_numpy() - position - 1
        last_place = np.where(position < 0, 1.0, _PLACES.take(decimals, mode="clip"))
    return np.where(last_place >= 1, 0.0, np.minimum(last_place, 0.01) / 2)


def bare_percentages(sheet: Sheet, role: str) -> Bools:
    """Which cells are percentages only by their heading, as 50 is under "Probability (%)"."""
    is_share = role in sheet.roles and _kind(sheet, role) == "share"
    if not is_share or role in sheet.fractions or not PERCENT.search(sheet.heading(role)):
        return np.zeros(sheet.n_rows, bool)
    return sheet.filled(role) & ~matches(sheet.columns[role], "[%/]")


def settle_percentages(sheet: Sheet, role: str, groups: Ints | None = None) -> Sheet:
    """The sheet, with this column marked as fractions if it holds those despite a % in its heading.

    Such a heading often stays above fractions when a spreadsheet's percentages are exported. The
    sums tell: fractions add up to at most 1 within each of `groups`, a number for each row.
    Without groups, each row stands alone.
    """
    bare = bare_percentages(sheet, role)
    if not bare.any():
        return sheet
    as_fractions = replace(sheet, fractions=sheet.fractions | {role})
    shares = np.nan_to_num(numbers_or_nan(as_fractions, role))
    sums = shares if groups is None else np.bincount(groups, shares)[groups]
    # Halfway between 1 and 100 by ratio, so that a slip does not change the reading.
    are_fractions = shares[bare].max() < 2 and np.median(sums[bare]) < 10
    return as_fractions if are_fractions else sheet


def _header_scale(sheet: Sheet, role: str) -> Floats | None:
    """(n_rows,) factors that apply a % in the column's heading, or None if there is none."""
    bare = bare_percentages(sheet, role)
    return np.where(bare, 0.01, 1.0) if bare.any() else None


def convert_cells(column: Texts, convert: Callable[[str], float], dtype: type = float) -> Array:
    """`convert` of each cell, which is called once for each distinct text."""
    encoded = pc.dictionary_encode(column.combine_chunks())
    converted: Array = np.array(list(map(convert, encoded.dictionary.to_pylist())), dtype)
    return converted[np.asarray(encoded.indices, np.int64)]


def _parse(text: str, mark: str) -> _Number:
    """The number in a cell, given the decimal `mark`. It is NaN if there is none."""
    text = text[: _LONGEST + 1].translate(_SIGNS).strip()
    if text.startswith("(") and text.endswith(")"):  # as accountants write a loss
        text = "-" + text[1:-1].strip()
    if fraction := re.fullmatch(r"([+-]?[0-9]+) */ *(0*[1-9][0-9]*)", text):
        return _Number(int(fraction[1]) / int(fraction[2]), last_place=0.0)

    separator = rf"[{_OTHER_MARK[mark]}\s'\u2019]"  # of thousands
    found = re.fullmatch(
        rf"([+-]?)\s*([0-9]*|[1-9][0-9]{{0,2}}(?:{separator}[0-9]{{3}})+)(?:[{mark}]([0-9]*))?"
        r"([eE][+-]?[0-9]{1,3})?\s*(%?)",
        text,
    )
    if found is None or len(text) > _LONGEST:
        return _NO_NUMBER
    sign, whole, decimals, exponent, percent = found.groups(default="")
    if not whole and not decimals:
        return _NO_NUMBER

    digits = re.sub("[^0-9]", "", whole)
    exact = Decimal(f"{sign}0{digits}.{decimals}{exponent}")
    if percent:
        exact = exact.scaleb(-2)
    last_place = 10.0 ** min(int(exact.as_tuple().exponent), 0)
    return _Number(float(exact), last_place)
