"""Long work in a real terminal."""

import pytest
from terminal import interrupt_once_shown


@pytest.mark.slow
@pytest.mark.parametrize(
    ("command", "description"),
    [
        ("solve SMDPGrid-v0 --method lp --set height=60 --horizon 5000", b"Solving by LP"),
        ("simulate SMDPGrid-v0 --precision 0.0001 --episodes 300000000", b"Simulating"),
        ("solve SMDPGrid-v0 --set height=30 --set width=30 --max-density 0.002", b"Solving"),
    ],
)
def test_long_work_shows_progress_and_ctrl_c_stops_it(command, description):
    assert interrupt_once_shown(command, description) == (b"", 130)
