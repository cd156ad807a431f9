"""Amounts with a currency, such as $12.50 or 12,50 EUR."""

import re
from dataclasses import replace

import numpy as np
import pyarrow.compute as pc

from .columns import matches
from .sheets import Sheet, cell_bytes

_CODES = (
    "USD EUR GBP JPY CHF CAD AUD NZD CNY RMB HKD SGD INR KRW SEK NOK DKK ISK PLN CZK HUF RON BGN "
    "RUB UAH TRY BRL MXN ARS CLP COP PEN ZAR NGN KES EGP ILS AED SAR THB IDR MYR PHP VND TWD PKR"
)
CURRENCY = (
    "[A-Z]{0,2}[$\u00a2-\u00a5\u20a0-\u20c0\u0e3f\uffe5]"
    rf"|(?i:{_CODES.replace(' ', '|')})|(?:kr|Fr|Rs)\.?|zł|Kč|Ft|円|元"
)
_SAME = {"$": "USD", "US$": "USD", "€": "EUR", "£": "GBP", "¥": "JPY", "₹": "INR"}
_SPACES = " \u00a0\u202f"


def without_currency(sheet: Sheet, role: str) -> tuple[Sheet, str | None]:
    """The column as bare numbers, and its currency, if any. Its cells must agree on that."""
    column = sheet.columns[role]
    first = None
    while any(raw.max() > ord("9") or ord("$") in raw for raw in cell_bytes(column)):
        gap = f"[{_SPACES}]*"
        place = rf"^[(+\x{{2212}}-]?{gap}(%s){gap}[(+\x{{2212}}-]?[0-9.,]|[0-9]\)?{gap}(%s)\)?$"
        anywhere = place % (CURRENCY, CURRENCY)
        priced = matches(column[:1], anywhere)
        if not priced.any() and not (priced := matches(column, anywhere)).any():
            break
        row = int(np.argmax(priced))
        sign = re.findall(CURRENCY, column[row].as_py())[0]
        currency = _SAME.get(sign, sign.upper().rstrip("."))
        if (first := first or currency) != currency:
            raise sheet.error(row, role, f"is not in {first}, as other cells are: convert it")
        own = matches(column, place % (re.escape(sign), re.escape(sign)))
        # A space in its place keeps 1$2 from becoming 12.
        bare = pc.utf8_trim(pc.replace_substring(column, sign, " ", max_replacements=1), _SPACES)
        if not own[row]:
            raise sheet.error(row, role, "is not a finite number")
        column = bare if own.all() else pc.if_else(own, bare, column)
    return replace(sheet, columns={**sheet.columns, role: column}), first
