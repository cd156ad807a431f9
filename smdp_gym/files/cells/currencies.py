"""Amounts with a currency, such as $12.50 or 12,50 EUR."""

import re
from dataclasses import replace

import numpy as np
import pyarrow.compute as pc

from ...support.arrays import Bools
from .numbers import matches
from .sheets import Sheet, Texts, cell_bytes

_CODES = (
    "USD EUR GBP JPY CHF CAD AUD NZD CNY RMB HKD SGD INR KRW SEK NOK DKK ISK PLN CZK HUF RON BGN "
    "RUB UAH TRY BRL MXN ARS CLP COP PEN ZAR NGN KES EGP ILS AED SAR THB IDR MYR PHP VND TWD PKR"
)
CURRENCY = (
    "[A-Z]{0,2}[$\u00a2-\u00a5\u20a0-\u20c0\u0e3f\uffe5]"
    rf"|(?i:{_CODES.replace(' ', '|')})|(?:kr|Fr|Rs)\.?|zł|Kč|Ft|円|元"
)
_CODE_OF_SIGN = {"$": "USD", "US$": "USD", "€": "EUR", "£": "GBP", "¥": "JPY", "₹": "INR"}
_SPACES = " \u00a0\u202f"


def without_currency(sheet: Sheet, role: str) -> tuple[Sheet, str | None]:
    """The sheet with bare numbers in this column, and their currency, if they have one.

    The cells must agree on the currency, but may spell it in several ways, such as $ and USD.
    """
    column = sheet.columns[role]
    first_currency = None
    while _may_hold_currency(column):  # Each turn removes one spelling.
        row = _first_row_with_currency(column)
        if row is None:
            break

        sign = re.findall(CURRENCY, column[row].as_py())[0]
        currency = _CODE_OF_SIGN.get(sign, sign.upper().rstrip("."))
        if first_currency is None:
            first_currency = currency
        if currency != first_currency:
            problem = f"is not in {first_currency}, as other cells are: convert it"
            raise sheet.error(row, role, problem)

        has_sign = _beside_number(column, re.escape(sign))
        if not has_sign[row]:
            raise sheet.error(row, role, "is not a finite number")
        # A space in its place keeps 1$2 from becoming 12.
        spaced = pc.replace_substring(column, sign, " ", max_replacements=1)
        bare = pc.utf8_trim(spaced, _SPACES)
        column = bare if has_sign.all() else pc.if_else(has_sign, bare, column)
    return replace(sheet, columns={**sheet.columns, role: column}), first_currency


def _may_hold_currency(column: Texts) -> bool:
    """A quick test of the bytes. Letters and every sign but $ come after the digits."""
    return any(raw.max() > ord("9") or ord("$") in raw for raw in cell_bytes(column))


def _first_row_with_currency(column: Texts) -> int | None:
    if _beside_number(column[:1], CURRENCY).any():  # This mostly spares a search of the others.
        return 0
    has_currency = _beside_number(column, CURRENCY)
    return int(np.argmax(has_currency)) if has_currency.any() else None


def _beside_number(column: Texts, currency: str) -> Bools:
    """In which cells the pattern `currency` stands just before a number, or just after it."""
    gap = f"[{_SPACES}]*"
    sign = r"[(+\x{2212}-]?"
    before = rf"^{sign}{gap}({currency}){gap}{sign}[0-9.,]"
    after = rf"[0-9]\)?{gap}({currency})\)?$"
    return matches(column, f"{before}|{after}")
