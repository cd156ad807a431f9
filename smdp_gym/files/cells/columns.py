"""From a source's cells to named columns, and from those to labels and numbers.

Numbers are read as people write them: 0.5, 0,5, 50%, 1/2, 1,234.50, (12), $3.
"""

import math
import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from decimal import Decimal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ...model.distribution import Distribution
from ...model.labels import normal_form
from ...support.arrays import Array, Bools, Floats, Ints
from ...support.errors import InputError, listing, quote
from ...support.memory import require_memory
from ...support.output import GUARDED_FORMULA
from .distributions import NAMED, named_distribution, parameters_in
from .headers import PERCENT, HeaderFinder, NoHeaderError, Role
from .sheets import Cells, Sheet, Texts, cell_bytes

TOTAL = (
    r"\b((sub)?totals?|totale|totaal|sums?|summe|somme|suma|(ins)?gesamt"
    r"|(gesamt|zwischen|teil|end)(summe|ergebnis))\b"
)
_FINER_THAN_PERCENT = re.compile(
    r"[‰‱]|(?<![a-z])(p(er|ro)[ _-]?(mille?|mil|million|thousand|1,?000)|basis[ _]points?|bps?|ppm)"
    r"(?![a-z])",
    re.IGNORECASE,
)
_NO_LABEL = re.compile(r"\W*|[(\[].*[)\]]|units?|text|name|label|id|str(ing)?", re.IGNORECASE)

_DURATION = re.compile(r"-?([0-9]+ days?,? \+?)?[0-9]+:[0-9]{2}(:[0-9]{2}([.,][0-9]+)?)?")
_OTHER = {".": ",", ",": "."}
_CURRENCIES = "$€£¥"
_SIGNS = str.maketrans({"\u2212": "-", "\u2013": "-", **dict.fromkeys(_CURRENCIES)})
_LONGEST = 100
_PLACES = 10.0 ** -np.arange(20)


def name_columns(
    cells: Cells, decimal: str | None, finder: HeaderFinder, *others: HeaderFinder
) -> Sheet:
    """The rows of data, without a units row or totals, and with their decimal mark.

    If `finder` finds no header, the `others` try in turn. If none does, its error is raised.
    """
    try:
        sheet = _without_totals(_without_units(cells(finder)))
    except NoHeaderError:
        if others:
            with suppress(NoHeaderError):
                return name_columns(cells, decimal, *others)
        raise
    if not len(sheet.row_numbers):
        raise InputError("the table has a header but no rows")
    _refuse_finer_shares(sheet)
    _notify_of_currencies(sheet)
    return replace(sheet, mark=decimal_mark(sheet, decimal))


def _refuse_finer_shares(sheet: Sheet) -> None:
    """Refuse a probability in a unit such as per mille, which would be read as a fraction."""
    for role in (role for role in sheet.roles if _kind(sheet, role) == "share"):
        if unit := _FINER_THAN_PERCENT.search(sheet.heading(role)):
            raise InputError(
                f"column {sheet.title(role)} is in {quote(unit[0])}, which is not converted: "
                "write fractions or percentages, and take that unit out"
            )


def _notify_of_currencies(sheet: Sheet) -> None:
    """Give a notice if the amounts have more than one currency sign."""
    first: dict[str, int] = {}
    for role in (role for role in sheet.roles if _kind(sheet, role) == "amount"):
        column = sheet.columns[role]
        if any(raw.max() > 127 or ord("$") in raw for raw in cell_bytes(column)):
            for sign in _CURRENCIES:
                if (found := matches(column, re.escape(sign))).any():
                    first.setdefault(sign, int(sheet.row_numbers[np.argmax(found)]))
    if len(first) > 1:
        places = listing(f"{sign} in row {row}" for sign, row in first.items())
        sheet.notify(f"the amounts mix currencies ({places}), and none was converted: use one")


def _labels_and_numbers(sheet: Sheet) -> tuple[list[str], list[str]]:
    # Columns without a role are read only where they may hold a matrix's numbers.
    present = {role: sheet.known.get(role, Role(kind="amount")) for role in sheet.roles}
    return (
        [role for role, meaning in present.items() if meaning.kind == "label"],
        [role for role, meaning in present.items() if meaning.is_number and meaning.summed],
    )


def _without_units(sheet: Sheet) -> Sheet:
    labels, numbers = _labels_and_numbers(sheet)
    units = {role: sheet.text(0, role) for role in numbers}
    if not any(units.values()) or any(re.match(r"\W*[0-9]", unit) for unit in units.values()):
        return sheet
    if not all(_NO_LABEL.fullmatch(sheet.text(0, role)) for role in labels):
        return sheet
    sheet.notify(f"row {sheet.row_numbers[0]} was skipped, as it seems to give units")
    header = list(sheet.header)
    for role, unit in units.items():
        if PERCENT.search(unit):
            header[sheet.roles[role]] += " (%)"
        elif finer := _FINER_THAN_PERCENT.search(unit):
            header[sheet.roles[role]] += f" ({finer[0]})"
    return replace(sheet.take(np.arange(len(sheet.row_numbers)) > 0), header=header)


def _without_totals(sheet: Sheet) -> Sheet:
    """A total has amounts, and no label but a word such as "Total"; the last row needs no word."""
    labels, numbers = _labels_and_numbers(sheet)
    if len(labels) < 2 or not numbers or all(sheet.filled(role).all() for role in labels):
        return sheet
    named = np.sum([sheet.filled(role) for role in labels], axis=0)
    is_total = (named == 1) & np.any([sheet.filled(role) for role in numbers], axis=0)
    if is_total.any():
        part = sheet.take(is_total)
        is_total[is_total] = np.any([matches(part.columns[r], f"(?i){TOTAL}") for r in labels], 0)
    is_total[-1] |= named[-1] == 0 and any(sheet.filled(role)[-1] for role in numbers)
    if is_total.any():
        rows = listing(map(str, sheet.row_numbers[is_total]))
        sheet.notify(f"skipped the total in row {rows}")
    return sheet.take(~is_total)


def read_labels(sheet: Sheet, *roles: str) -> tuple[list[str], list[Ints]]:
    """The distinct labels of these columns together, and each cell's place among them.

    Labels that differ only in Unicode normal form are one, spelled as it is first.
    """
    chunks = [chunk for role in roles for chunk in sheet.columns[role].chunks]
    encoded = pc.dictionary_encode(pa.chunked_array(chunks, pa.string())).combine_chunks()
    labels = encoded.dictionary.to_pylist()
    codes = encoded.indices.to_numpy()
    guarded = sheet.delimiter and pc.any(pc.starts_with(encoded.dictionary, "'")).as_py()
    if guarded:
        labels = [re.sub(GUARDED_FORMULA, r"\1", label) for label in labels]
    if guarded or not pc.all(pc.string_is_ascii(encoded.dictionary)).as_py():
        first: dict[str, int] = {}
        same = [first.setdefault(normal_form(label), place) for place, label in enumerate(labels)]
        kept, merged = np.unique(same, return_inverse=True)
        labels = [labels[place] for place in kept.tolist()]
        codes = merged[codes]
    return labels, np.split(codes, len(roles))


def decimal_mark(sheet: Sheet, given: str | None) -> str:
    """The table's decimal mark. 1,234 may mean two things, so other cells must settle it."""
    if given not in (None, ".", ","):
        raise InputError(f"decimal must be '.' or ',', not {quote(given)}")
    # A workbook's own numbers come with a point, whatever the spreadsheet shows.
    if given == "." or (given == "," and not sheet.has_fractions):
        return given
    roles = [role for role in sheet.columns if _kind(sheet, role) in ("share", "amount")]
    roles = [role for role in roles if role not in sheet.typed]
    only_points = sheet.delimiter != ";" and not any(
        has_character(sheet.columns[role], ",") for role in roles
    )
    # The first rows nearly always settle it, which spares a search of the others.
    if only_points and any(
        matches(sheet.columns[role][:100], r"^-?[0-9]*\.([0-9]{1,2}|[0-9]{4,})$").any()
        for role in roles
    ):
        return "."
    certain: dict[str, tuple[int, str]] = {}
    doubtful = None
    implied = None
    for role in roles:
        column, rows = _spelled_numbers(sheet.columns[role])
        for mark in (mark for mark in _OTHER if has_character(column, mark)):
            unclear = matches(column, rf"^[^0-9.,]*[1-9][0-9]{{0,2}}[{mark}][0-9]{{3}}[^0-9.,]*$")
            unclear &= _kind(sheet, role) == "amount"
            clear = matches(column, rf"^[^{mark}]*[{mark}][0-9]+[^.,]*$") & ~unclear
            if clear.any():
                certain.setdefault(mark, (int(rows[np.argmax(clear)]), role))
            if unclear.any():
                doubtful = doubtful or (int(rows[np.argmax(unclear)]), role)
            millions = rf"^[^0-9.,]*[0-9]{{1,3}}([{mark}][0-9]{{3}}){{2,}}[^0-9.,]*$"
            if matches(column, millions).any():
                implied = _OTHER[mark]
    if "," in certain and ("." in certain or sheet.has_fractions):
        raise sheet.error(*certain[","], "has a decimal comma, but other cells have a point")
    if certain or sheet.has_fractions:
        return next(iter(certain), ".")
    if implied or doubtful is None:
        return implied or "."
    if only_points and not _looks_grouped(sheet.columns[doubtful[1]]):
        doubt = 'was read with a decimal point; if the point marks thousands, say decimal=","'
        sheet.notify(f"{sheet.error(*doubtful, doubt)}")
        return "."
    raise sheet.error(
        *doubtful,
        "may have decimals or thousands, and no other cell tells which: say "
        'decimal="." or decimal=","',
    )


def _looks_grouped(column: Texts) -> bool:
    """Whether it is like 893, 640, 1.701 and 2.250: decimals would be 893.000, or else 2.25."""
    whole, hundreds, pointed, padded = (
        int(matches(column, f"^[^0-9.]*{digits}[^0-9.]*$").sum())
        for digits in ("[0-9]+", "[0-9]{3}", r"[0-9]+\.[0-9]+", r"[0-9]+\.[0-9]+0")
    )
    return padded > 0 and pointed > 1 and hundreds > max(whole / 2, 1)


def _spelled_numbers(column: Texts) -> tuple[Texts, Ints | range]:
    """The column with each distribution's parameters in its place, and the row of each number."""
    if not has_character(column, "("):
        return column, range(len(column))
    parts = [parameters_in(text) or [text] for text in column.to_pylist()]
    rows = np.repeat(np.arange(len(parts)), list(map(len, parts)))
    return pa.chunked_array([[each for part in parts for each in part]], pa.string()), rows


def _kind(sheet: Sheet, role: str) -> str:
    return sheet.known[role].kind if role in sheet.known else "other"


def _mark(sheet: Sheet, role: str) -> str:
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
    values = None
    plain = _ungrouped(column, mark)
    if mark == "." or not has_character(plain, "."):
        try:
            plain = plain if mark == "." else pc.replace_substring(plain, ",", ".")
            values = pc.cast(plain, pa.float64()).to_numpy()
        except pa.ArrowInvalid:
            pass
    if values is None:
        values = convert_cells(column, lambda text: _parse(text, mark)[0])
    scale = _header_scale(sheet, role)
    return np.asarray(values if scale is None else values * scale, np.float64)


def _ungrouped(column: Texts, mark: str) -> Texts:
    """Without thousands separators, if every one of them stands where it should."""
    other = _OTHER[mark]
    grouped = rf"^-?([0-9]+|[1-9][0-9]{{0,2}}([{other}][0-9]{{3}})+)([{mark}][0-9]+)?$"
    if has_character(column, other) and matches(column, grouped).all():
        return pc.replace_substring(column, other, "")
    return column


def read_amounts(sheet: Sheet, role: str) -> Array:
    """As `read_numbers`, but a cell may name a distribution. The array then holds objects."""
    column = sheet.columns[role]
    if not has_character(column, "(") or not (named := matches(column, NAMED)).any():
        return read_numbers(sheet, role)
    amounts = np.empty(len(named), object)
    known = dict[str, Distribution]()
    if not named.all():
        amounts[~named] = read_numbers(sheet.take(~named), role)
    for row, text in zip(np.flatnonzero(named), column.filter(named).to_pylist(), strict=True):
        if text not in known:
            numbers = [_parse(each, _mark(sheet, role))[0] for each in parameters_in(text) or ()]
            try:
                require_memory(2**22 * (len(known) + 1), "this many distinct distributions")
                known[text] = named_distribution(text, numbers)
            except InputError as error:
                raise sheet.error(row, role, str(error)) from None
        amounts[row] = known[text]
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
        last_place = convert_cells(column, lambda text: _parse(text, mark)[1])
        last_place *= 1.0 if scale is None else scale
    else:
        position = pc.find_substring(column, mark).to_numpy()
        decimals = pc.binary_length(column).to_numpy() - position - 1
        last_place = np.where(position < 0, 1.0, _PLACES.take(decimals, mode="clip"))
    return np.where(last_place >= 1, 0.0, np.minimum(last_place, 0.01) / 2)


def bare_percentages(sheet: Sheet, role: str) -> Bools:
    """Which cells are percentages only by their heading, as 50 is under "Probability (%)"."""
    is_share = role in sheet.roles and _kind(sheet, role) == "share"
    if not is_share or role in sheet.fractions or not PERCENT.search(sheet.heading(role)):
        return np.zeros(len(sheet.row_numbers), bool)
    return sheet.filled(role) & ~matches(sheet.columns[role], "[%/]")


def settle_percentages(sheet: Sheet, role: str, groups: Ints | None = None) -> Sheet:
    """The sheet, with a column marked as fractions if its sums belie a % in its heading.

    Its shares sum to at most 1 within each of `groups`, or else each by itself. Such a heading
    often stays above fractions when a spreadsheet's percentages are exported.
    """
    bare = bare_percentages(sheet, role)
    if not bare.any():
        return sheet
    as_fractions = replace(sheet, fractions=sheet.fractions | {role})
    shares = np.nan_to_num(numbers_or_nan(as_fractions, role))
    sums = shares if groups is None else np.bincount(groups, shares)[groups]
    # Halfway between 1 and 100 by ratio, so that a slip does not change the reading.
    return as_fractions if shares[bare].max() < 2 and np.median(sums[bare]) < 10 else sheet


def _header_scale(sheet: Sheet, role: str) -> Floats | None:
    bare = bare_percentages(sheet, role)
    return np.where(bare, 0.01, 1.0) if bare.any() else None


def convert_cells(column: Texts, convert: Callable[[str], float], dtype: type = float) -> Array:
    """`convert` of each cell, which is called once for each distinct text."""
    encoded = pc.dictionary_encode(column.combine_chunks())
    converted: Array = np.array(list(map(convert, encoded.dictionary.to_pylist())), dtype)
    return converted[np.asarray(encoded.indices, np.int64)]


def _parse(text: str, mark: str) -> tuple[float, float]:
    """The value and the size of its last printed digit; NaN if `text` is no number."""
    text = text[: _LONGEST + 1].translate(_SIGNS).strip()
    if text.startswith("(") and text.endswith(")"):
        text = "-" + text[1:-1].strip()
    if fraction := re.fullmatch(r"([+-]?[0-9]+) */ *(0*[1-9][0-9]*)", text):
        return int(fraction[1]) / int(fraction[2]), 0.0
    separator = rf"[{_OTHER[mark]}\s'\u2019]"
    number = re.fullmatch(
        rf"([+-]?)\s*([0-9]*|[1-9][0-9]{{0,2}}(?:{separator}[0-9]{{3}})+)(?:[{mark}]([0-9]*))?"
        r"([eE][+-]?[0-9]{1,3})?\s*(%?)",
        text,
    )
    if number is None or len(text) > _LONGEST or not (number[2] or number[3]):
        return math.nan, math.nan
    sign, whole, decimals, exponent, percent = (group or "" for group in number.groups())
    exact = Decimal(f"{sign}{re.sub('[^0-9]', '', whole) or 0}.{decimals}{exponent}")
    exact = exact.scaleb(-2) if percent else exact
    return float(exact), 10.0 ** min(int(exact.as_tuple().exponent), 0)
