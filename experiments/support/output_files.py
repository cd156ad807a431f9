"""Output files that never replace a user's own."""

import os
from collections.abc import Callable, Sequence
from itertools import combinations
from os.path import realpath
from pathlib import Path

from smdp_gym import InputError
from smdp_gym.support import require_writable
from smdp_gym.support.output import TABLE_SUFFIXES

PICTURES = (".png", ".svg", ".pdf")
_SUFFIXES = {"plot": PICTURES, "page": (".html",), "save": (".smdp",)}  # Others are tables.
# The pixels of the default figures of release 1.0.0, which did not sign them.
_UNSIGNED_SIZES = {
    "figure2.png": (616, 506),
    "learning-curve.png": (682, 506),
    "scaling.png": (1100, 462),
}


def _is_our_figure(path: Path) -> bool:
    from PIL import Image

    from .canvas import DPI, SIGNATURE

    try:
        with Image.open(path, formats=["PNG"]) as image:
            software = str(image.info.get("Software"))
            size = image.size
            dpi = round(image.info.get("dpi", [0])[0])
    except (OSError, ValueError, Image.DecompressionBombError):
        return False
    if software == SIGNATURE:
        return True
    has_our_shape = dpi == DPI and size == _UNSIGNED_SIZES.get(path.name)
    return software.startswith("Matplotlib") and has_our_shape


def prepare(
    path: Path | None,
    suffixes: Sequence[str],
    option: str,
    inputs: Sequence[str] = (),
    named: bool = True,
    is_ours: Callable[[Path], bool] = _is_our_figure,
) -> None:
    """Check an output file and make its folder, before any long work.

    `option` is how the user gives the file, for messages. `inputs` are what the command may read,
    the problem first. A file that the user has not `named` is replaced only if it is our own
    earlier output.
    """
    if path is None:
        return
    place = option + f" {path}: "
    if path.suffix.lower() not in suffixes:
        raise InputError(place + f"the name must end in {' or '.join(suffixes)}")
    if path.is_dir():
        raise InputError(place + "this is a folder")
    if path.exists():
        for number, source in enumerate(inputs):
            if os.path.exists(source) and path.samefile(source):
                what = "a file that the command reads" if number else "the problem itself"
                raise InputError(place + f"this would overwrite {what}")
        if not named and not (path.is_file() and is_ours(path)):
            raise InputError(
                f"{path} would be replaced, but smdp did not write it: "
                "move it, or choose another name with " + option
            )
        require_writable(path)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
    except FileExistsError as error:
        raise InputError(place + f"{error.filename} is not a folder") from None


def prepare_outputs(inputs: Sequence[str], **paths: Path | None) -> dict[str, Path]:
    """`prepare` the file of each flag, such as `plot=`. Gives those that were asked for."""
    files = {flag: path for flag, path in paths.items() if path is not None}
    for (one, path), (other, twin) in combinations(files.items(), 2):
        are_tables = one not in _SUFFIXES and other not in _SUFFIXES  # Others differ by suffix.
        if are_tables and realpath(path) == realpath(twin):
            raise InputError(f"--{one} and --{other} both name {path}: give each a file of its own")
    for flag, path in files.items():
        prepare(path, _SUFFIXES.get(flag, TABLE_SUFFIXES), f"--{flag}", inputs)
    return files
