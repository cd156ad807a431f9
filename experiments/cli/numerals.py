"""Numbers in options, as people type them: 0.95, 0,95 or 95%."""

import re

import typer

_EVERYDAY = re.compile(r"\s*([+-]?(?:[0-9]+(?:[.,][0-9]+)?|[.,][0-9]+))\s*(%?)\s*")
_THOUSANDS = re.compile(r"[+-]?[1-9][0-9]{0,2},[0-9]{3}")


def everyday_number(text: str) -> float | None:
    """The number in `text`, if it has a decimal comma or a per cent sign."""
    if not (found := _EVERYDAY.fullmatch(text)) or not ("," in text or found[2]):
        return None
    digits, percent = found.groups()
    if _THOUSANDS.fullmatch(digits):
        whole, decimal = (digits.replace(",", mark) + percent for mark in ("", "."))
        raise ValueError(f"{digits}{percent} could be {whole} or {decimal}: write one of those")
    # An exponent rounds once, where dividing by 100 would round twice.
    return float(digits.replace(",", ".") + ("e-2" if percent else ""))


def read_number(text: str) -> float:
    """The number in `text`, or a ValueError that says what is wrong."""
    if (number := everyday_number(text)) is not None:
        return number
    try:
        return float(text)
    except ValueError:
        raise ValueError(f"{text!r} is not a number such as 0.95, 0,95 or 95%") from None


def parse_option(text: str) -> float:
    try:
        return read_number(text)
    except ValueError as error:
        raise typer.BadParameter(str(error)) from None
