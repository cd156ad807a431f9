"""Run the command with a real terminal as its standard error."""

import contextlib
import os
import select
import signal
import subprocess
import sys

import pytest


def interrupt_once_shown(command, text, folder=None):
    """Wait until the terminal shows `text`, and press Ctrl-C. Gives the output and the status."""
    ours, theirs = pytest.importorskip("pty").openpty()
    with subprocess.Popen(
        [sys.executable, "-m", "smdp_experiments", *command.split()],
        stdout=subprocess.PIPE,
        stderr=theirs,
        cwd=folder,
        env={**os.environ, "TERM": "xterm"},
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        try:
            os.close(theirs)
            shown = b""
            while text not in shown:
                assert select.select([ours], [], [], 120)[0], shown
                assert len(shown) < 200_000, shown[-500:]  # A bar that is stuck redraws for ever.
                shown += os.read(ours, 4096)
            process.send_signal(signal.SIGINT)
            with contextlib.suppress(OSError):  # Read on, as a full terminal would block it.
                while select.select([ours], [], [], 120)[0] and os.read(ours, 4096):
                    pass
            return process.communicate(timeout=120)[0], process.returncode
        finally:
            process.kill()
            os.close(ours)
