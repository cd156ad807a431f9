"""Text that fits its place in an image, and the colours that all frames share."""

from functools import cache, lru_cache
from typing import Any

INK = "#1b1b1b"
PALE = "#ececec"
GREY = "#6b6b6b"
RED = "#d1342f"
BLUE = "#1f6fb2"

_SMALLEST = 12
_LONGEST = 200  # More characters than fit in any frame.


def put_text(
    pen: Any, text: str, place: tuple[float, float], room: int, size: int, **style: Any
) -> None:
    """Draw one line, made smaller and then cut in the middle until it is `room` pixels wide."""
    text, font = _fitted(text, room, size)
    pen.text(place, text, font=font, **style)


@lru_cache(4096)
def _fitted(text: str, room: int, size: int) -> tuple[str, Any]:
    text = _cut(text, _LONGEST)
    path = _font_for(text)
    letters = _letters(path)
    whole = "".join(c if ord(c) in letters else c.encode("unicode_escape").decode() for c in text)
    while size > _SMALLEST and _font(path, size).getlength(whole) > room:
        size -= 1
    font = _font(path, size)
    text = whole
    length = len(whole)
    while length > 1 and (width := font.getlength(text)) > room:
        length = min(length - 1, int(length * room / width) + 1)
        text = _cut(whole, length)
    return text, font


def _cut(text: str, length: int) -> str:
    """Labels often differ only at their ends, so those stay."""
    half = max(length // 2, 1)
    return text if len(text) <= length else f"{text[:half]}…{text[-half:]}"


def _font_for(text: str) -> str:
    """Matplotlib's own font, unless it lacks letters that an installed one has."""
    from matplotlib import font_manager, get_data_path

    own = f"{get_data_path()}/fonts/ttf/DejaVuSans.ttf"
    codes = set(map(ord, text))
    if codes <= _letters(own):
        return own
    # Matplotlib's other fonts hold mathematics, or a placeholder for every letter.
    installed = {font.fname for font in font_manager.fontManager.ttflist}
    others = sorted(path for path in installed if not path.startswith(get_data_path()))
    return next((path for path in others if codes <= _letters(path)), own)


@cache
def _letters(path: str) -> frozenset[int]:
    from matplotlib.ft2font import FT2Font

    try:
        return frozenset(FT2Font(path).get_charmap())
    except (OSError, RuntimeError):  # Matplotlib's list of fonts may be out of date.
        return frozenset()


@cache
def _font(path: str, size: int) -> Any:
    from PIL import ImageFont

    return ImageFont.truetype(path, size)
