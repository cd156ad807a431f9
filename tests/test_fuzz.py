import re
import subprocess
import sys
from pathlib import Path

import pytest


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="caps memory as Linux does")
def test_damaged_files_give_a_result_or_our_own_error():
    fuzzer = Path(__file__).parent / "helpers" / "fuzz.py"
    done = subprocess.run([sys.executable, fuzzer, "600"], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert re.fullmatch(r"600 cases: [1-9]\d+ read, [1-9]\d+ refused, 0 findings\n", done.stdout)
