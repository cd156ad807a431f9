"""Keep users' text plain wherever it is shown."""


def printable(label: object) -> str:
    """`label` as text, with control codes spelled out so that a terminal does not obey them."""
    text = str(label)
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def number(value: float) -> str:
    """`value` to six digits, without an exponent for everyday sizes."""
    return f"{value:,.0f}" if 1e5 <= abs(value) < 1e15 else f"{value + 0.0:.6g}"
