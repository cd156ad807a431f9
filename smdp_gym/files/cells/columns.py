"""From a source's cells to named columns, and from those to labels."""

import re
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ...model.labels import normal_form
from ...support.arrays import Ints
from ...support.errors import InputError, listing, quote
from ...support.output import GUARDED_FORMULA
from .headers import PERCENT, HeaderFinder, NoHeaderError, Role
from .numbers import CURRENCY_MARKS, decimal_mark, matches, roles_of_kind
from .sheets import Cells, Sheet, cell_bytes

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
_LAST_ASCII = 127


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
    if not sheet.n_rows:
        raise InputError("the table has a header but no rows")
    _refuse_finer_shares(sheet)
    _notify_of_currencies(sheet)
    return replace(sheet, mark=decimal_mark(sheet, decimal))


def _refuse_finer_shares(sheet: Sheet) -> None:
    """Refuse a probability in a unit such as per mille, which would be read as a fraction."""
    for role in roles_of_kind(sheet, "share"):
        if unit := _FINER_THAN_PERCENT.search(sheet.heading(role)):
            raise InputError(
                f"column {sheet.title(role)} is in {quote(unit[0])}, which is not converted: "
                "write fractions or percentages, and take that unit out"
            )


def _notify_of_currencies(sheet: Sheet) -> None:
    """Give a notice if the amounts have more than one currency sign."""
    first_row: dict[str, int] = {}  # by sign
    for role in roles_of_kind(sheet, "amount"):
        column = sheet.columns[role]
        if not any(raw.max() > _LAST_ASCII or ord("$") in raw for raw in cell_bytes(column)):
            continue
        for sign in CURRENCY_MARKS:
            has_sign = matches(column, re.escape(sign))
            if has_sign.any():
                first_row.setdefault(sign, int(sheet.row_numbers[np.argmax(has_sign)]))
    if len(first_row) > 1:
        places = listing(f"{sign} in row {row}" for sign, row in first_row.items())
        sheet.notify(f"the amounts mix currencies ({places}), and none was converted: use one")


def _labels_and_numbers(sheet: Sheet) -> tuple[list[str], list[str]]:
    """The roles of the columns of labels, and of the columns that a total row would add up."""
    # Columns without a role are read only where they may hold a matrix's numbers.
    meanings = {role: sheet.known.get(role, Role(kind="amount")) for role in sheet.roles}
    labels = [role for role, meaning in meanings.items() if meaning.kind == "label"]
    numbers = [role for role, meaning in meanings.items() if meaning.is_number and meaning.summed]
    return labels, numbers


def _without_units(sheet: Sheet) -> Sheet:
    """The sheet without its first row, if that gives units. One such as % joins its heading."""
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
    return replace(sheet.without_first_row(), header=header)


def _without_totals(sheet: Sheet) -> Sheet:
    """The sheet without its rows of totals.

    A total has amounts, and no label but a word such as "Total". The last row needs no such word.
    """
    labels, numbers = _labels_and_numbers(sheet)
    if len(labels) < 2 or not numbers or all(sheet.filled(role).all() for role in labels):
        return sheet

    n_labels = np.sum([sheet.filled(role) for role in labels], axis=0)
    has_number = np.any([sheet.filled(role) for role in numbers], axis=0)
    is_suspect = (n_labels == 1) & has_number

    is_total = np.zeros(sheet.n_rows, bool)
    if is_suspect.any():
        suspects = sheet.take(is_suspect)
        says_total = [matches(suspects.columns[role], f"(?i){TOTAL}") for role in labels]
        is_total[is_suspect] = np.any(says_total, axis=0)
    if n_labels[-1] == 0 and has_number[-1]:
        is_total[-1] = True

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

    # In text files, an apostrophe keeps a spreadsheet from running a label as a formula.
    is_text_file = sheet.delimiter is not None
    is_guarded = is_text_file and pc.any(pc.starts_with(encoded.dictionary, "'")).as_py()
    if is_guarded:
        labels = [re.sub(GUARDED_FORMULA, r"\1", label) for label in labels]

    if is_guarded or not pc.all(pc.string_is_ascii(encoded.dictionary)).as_py():
        first: dict[str, int] = {}  # by normal form, the place of its first spelling
        same = [first.setdefault(normal_form(label), place) for place, label in enumerate(labels)]
        kept, new_codes = np.unique(same, return_inverse=True)
        labels = [labels[place] for place in kept.tolist()]
        codes = new_codes[codes]
    return labels, np.split(codes, len(roles))
