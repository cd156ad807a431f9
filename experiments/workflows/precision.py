"""Round amounts for people, to the precision of their own data."""

import math
from typing import NamedTuple

import numpy as np

from smdp_gym.support import Floats

_SAMPLE = 2000
_MOST_DECIMALS = 12  # Beyond these, or beyond the next size, an amount gets an exponent.
_LARGEST_PLAIN = 1e15
_MOST_TRIED = 20  # decimals


class Precision(NamedTuple):
    """The number of decimals to show."""

    decimals: int

    @staticmethod
    def of(amounts: Floats) -> "Precision":
        """As many as the amounts have, but enough for two digits of their spread.

        Amounts that were never rounded get four digits of it, or two decimals if it is large.
        """
        sample = amounts[:: len(amounts) // _SAMPLE + 1]
        first_digit = _first_decimal_of_spread(sample)
        least = first_digit + 1
        most = max(first_digit + 3, 2)

        for decimals in range(min(most, _MOST_TRIED)):
            if np.allclose(sample.round(decimals), sample, rtol=1e-13, atol=0):
                return Precision(max(decimals, least))
        return Precision(most)

    def text(self, value: float) -> str:
        """`value` with thousands separators. Adding 0 keeps a negative zero from showing."""
        if self._needs_exponent(value):
            return f"{value + 0.0:.6g}"
        return f"{round(value, self.decimals) + 0.0:,.{self.decimals}f}"

    def rounded_up(self, value: float) -> float:
        """The least amount of this precision that reaches `value`, but for rounding errors."""
        if self._needs_exponent(value):
            return value
        scale = 10.0**self.decimals
        return math.ceil(value * scale - 1e-6) / scale

    def _needs_exponent(self, value: float) -> bool:
        return self.decimals > _MOST_DECIMALS or not abs(value) < _LARGEST_PLAIN


def _first_decimal_of_spread(amounts: Floats) -> int:
    """The decimal place of the standard deviation's first digit: 2 for 0.03, and -1 for 30.

    If the amounts are all alike, it is that of their own first digit.
    """
    largest = float(np.abs(amounts).max())
    if largest == 0:
        return 0

    relative_spread = float((amounts / largest).std())  # Squares of the amounts could overflow.
    spread = largest * relative_spread if relative_spread > 1e-12 else largest
    return -math.floor(math.log10(spread))
