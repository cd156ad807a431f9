"""Figures under a user's Matplotlib settings."""

import io

import matplotlib
import numpy as np
import pytest

from smdp_experiments.support.canvas import canvas, draw_board


def draw(label="Value"):
    picture = io.BytesIO()
    with canvas(picture, 3, 2) as figure:
        line, board = figure.subplots(1, 2)
        line.plot([-50, 50])
        line.set_title(label)
        draw_board(board, np.eye(2))
    return picture.getvalue(), [tick.get_text() for tick in line.get_yticklabels()]


@pytest.mark.sliced(every=4)
@pytest.mark.parametrize(
    "settings",
    [
        {"axes.formatter.use_mathtext": True},
        {"text.usetex": True},
        {"font.family": "serif", "font.serif": ["cmr10"]},  # It has no minus sign.
        {"image.origin": "lower", "savefig.bbox": "tight", "text.color": "white"},
    ],
)
def test_settings_do_not_change_a_figure(settings):
    usual, _ = draw()
    with matplotlib.rc_context(settings):
        before = {key: matplotlib.rcParams[key] for key in settings}
        picture, ticks = draw()
        assert {key: matplotlib.rcParams[key] for key in settings} == before
    assert "50" in ticks
    assert picture == usual


def test_the_users_font_draws_letters_that_ours_lacks():
    letter = "\N{CIRCLED LATIN CAPITAL LETTER A}"
    with matplotlib.rc_context({"font.family": "STIXGeneral"}):
        drawn, _ = draw(letter)
    assert drawn != draw(letter)[0]
