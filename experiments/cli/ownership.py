"""Tell our own earlier output from a user's file that has the same name."""

from pathlib import Path

# The pixels of the default figures of release 1.0.0, which did not sign them.
_UNSIGNED_SIZES = {
    "figure2.png": (616, 506),
    "learning-curve.png": (682, 506),
    "scaling.png": (1100, 462),
}
_HEAD_BYTES = 4096


def is_ours(path: Path) -> bool:
    """Whether this is a report's page or table, or a PNG figure, that the command wrote."""
    if not path.is_file():
        return False
    if path.suffix == ".png":
        return _is_our_figure(path)
    with open(path, "rb") as file:
        head = file.read(_HEAD_BYTES).decode("utf-8-sig", "replace")
    if path.suffix == ".html":
        return "<title>smdp-gym benchmark</title>" in head
    from ..report.standings import Standing

    return head.splitlines()[:1] == [",".join(Standing._fields)]


def _is_our_figure(path: Path) -> bool:
    from PIL import Image

    from ..figures.canvas import DPI, SIGNATURE

    try:
        with Image.open(path, formats=["PNG"]) as image:
            software, size = str(image.info.get("Software")), image.size
            dpi = round(image.info.get("dpi", [0])[0])
    except (OSError, ValueError, Image.DecompressionBombError):
        return False
    return software == SIGNATURE or (
        software.startswith("Matplotlib") and dpi == DPI and size == _UNSIGNED_SIZES.get(path.name)
    )
