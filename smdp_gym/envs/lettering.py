"""Text that fits its place in an image, and the colours that all frames share."""

from functools import cache, lru_cache
from typing import Any

INK = "#1b1b1b"
PALE = "#ececec"
GREY = "#6b6b6b"
RED = "#d1342f"
BLUE = "#1f6fb2"

_SMALLEST_SIZE = 12
_MOST_CHARACTERS = 200  # More characters than fit in any frame.


def put_text(
    pen: Any, text: str, place: tuple[float, float], room: int, size: int, **style: Any
) -> None:
    """Draw one line, made smaller and then cut in the middle until it is `room` pixels wide."""
    text, font = _fitted(text, room, size)
    pen.text(place, text, font=font, **style)


@lru_cache(4096)
def _fitted(text: str, room: int, size: int) -> tuple[str, Any]:
    """What to draw of `text` so that it is at most `room` pixels wide, and in which font."""
    text = _cut(text, _MOST_CHARACTERS)
    path = _font_for(text)
    whole = _escaped(text, _letters(path))

    while size > _SMALLEST_SIZE and _font(path, size).getlength(whole) > room:
        size -= 1
    font = _font(path, size)

    text = whole
    length = len(whole)
    while length > 1:
        width = font.getlength(text)
        if width <= room:
            break
        length = min(length - 1, int(length * room / width) + 1)
        text = _cut(whole, length)
    return text, font


def _escaped(text: str, letters: frozenset[int]) -> str:
    """`text`, with an escape code for each character that is not among a font's `letters`."""
    return "".join(
        character if ord(character) in letters else character.encode("unicode_escape").decode()
        for character in text
    )


def _cut(text: str, length: int) -> str:
    """`text` with its middle left out, if it is too long. Labels often differ only at the ends."""
    if len(text) <= length:
        return text
    half = max(length // 2, 1)
    return f"{text[:half]}…{text[-half:]}"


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
    """The code points that the font at `path` can draw."""
    from matplotlib.ft2font import FT2Font

    try:
        return frozenset(FT2Font(path).get_charmap())
    except (OSError, RuntimeError):  # Matplotlib's list of fonts may be out of date.
        return frozenset()


@cache
def _font(path: str, size: int) -> Any:
    from PIL import ImageFont

    return ImageFont.truetype(path, size)
