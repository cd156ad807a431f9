"""What the offline pages share. Each has a rule, its picture, and a form that judges an offer."""

import base64
import io
from importlib import resources
from pathlib import Path

import jinja2

from smdp_gym.support import Array, atomic_write, printable

MOST_NUMBERS = 5 * 10**6  # in one page's rule; each takes up to 16 bytes of text


def fill_page(path: Path, template: str, title: str, picture: io.BytesIO, **values: object) -> None:
    """Write a page from a template that extends frame.html, such as "plan/page.html"."""
    folder = resources.files(__package__)
    loader = jinja2.FunctionLoader(lambda name: folder.joinpath(name).read_text("utf-8"))
    environment = jinja2.Environment(
        loader=loader, autoescape=True, undefined=jinja2.StrictUndefined
    )

    encoded_picture = base64.b64encode(picture.getvalue()).decode()
    text = environment.get_template(template).render(
        title=printable(title), picture=encoded_picture, **values
    )
    with atomic_write(path) as file:
        file.write(text.encode())


def to_base64(values: Array, dtype: str) -> str:
    """The bytes of `values` in this `dtype`, as text. A page's script gets the same bits back."""
    return base64.b64encode(values.astype(dtype).tobytes()).decode()
