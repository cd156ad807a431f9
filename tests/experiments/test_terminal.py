"""Long work in a real terminal."""

import contextlib
import os
import select
import signal
import subprocess
import sys

import pytest

pty = pytest.importorskip("pty")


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
    ours, theirs = pty.openpty()
    with subprocess.Popen(
        [sys.executable, "-m", "smdp_experiments", *command.split()],
        stdout=subprocess.PIPE,
        stderr=theirs,
        env={**os.environ, "TERM": "xterm"},
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        try:
            os.close(theirs)
            shown = b""
            while description not in shown:
                assert select.select([ours], [], [], 120)[0], shown
                shown += os.read(ours, 4096)
            process.send_signal(signal.SIGINT)
            with contextlib.suppress(OSError):  # Read on, as a full terminal would block it.
                while select.select([ours], [], [], 120)[0] and os.read(ours, 4096):
                    pass
            assert (process.communicate(timeout=120)[0], process.returncode) == (b"", 130)
        finally:
            process.kill()
            os.close(ours)
