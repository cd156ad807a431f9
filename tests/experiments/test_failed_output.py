"""Output that cannot be written ends in one line, and leaves nothing behind."""

import os
import subprocess
import sys
from pathlib import Path

import openpyxl
import pytest

from smdp_gym import InputError
from smdp_gym.support.output import write_rows

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs limits and /dev/full")


@pytest.mark.slow
def test_a_full_disk_gives_one_line_for_each_file(python, tmp_path):
    printed = python(
        """
        import gc, os, resource, sys, tempfile
        from smdp_experiments.cli import main

        sys.dont_write_bytecode, sys.stderr, tempfile.tempdir = True, sys.stdout, os.getcwd()
        for limit, option, name in [
            (0, "--rule", "a.xlsx"), (3000, "--cutoffs", "b.xlsx"), (9000, "--rule", "c.xlsx"),
            (100, "--rule", "d.csv"), (100, "--save", "e.smdp"),
        ]:
            resource.setrlimit(resource.RLIMIT_FSIZE, (limit, resource.RLIM_INFINITY))
            assert main(["solve", "SMDPAdmissions-v0", option, name]) == 1
            gc.collect()
        assert os.listdir() == ["script.py"]
        """
    )
    names = "a.xlsx", "b.xlsx", "c.xlsx", "d.csv", "e.smdp"
    assert printed.splitlines() == [f"error: {name}: File too large" for name in names]


def test_a_file_in_place_of_a_folder(refused):
    Path("notes").touch()
    assert "notes is not a folder" in refused("solve", "SMDPRouting-v0", "--rule", "notes/r.xlsx")


@pytest.mark.parametrize(
    ("row", "cause"), [(["x" * 32_768], "32,767 characters"), ([1] * 16_385, "16,384 columns")]
)
def test_what_a_sheet_cannot_hold_is_refused(tmp_path, row, cause):
    with pytest.raises(InputError, match=rf"t\.xlsx: .*{cause}.*write a \.csv"):
        write_rows(tmp_path / "t.xlsx", ["a"], [row], ())
    assert not os.listdir(tmp_path)


def test_a_workbook_with_infinite_amounts_opens(tmp_path):
    write_rows(tmp_path / "t.xlsx", "abcd", [[-float("inf"), float("nan"), True, "x" * 32_767]], ())
    _, row = openpyxl.load_workbook(tmp_path / "t.xlsx").active.values
    assert row == ("-inf", "nan", 1, "x" * 32_767)


@pytest.mark.slow
def test_full_streams_and_unforeseen_errors_show_no_traceback():
    def run(code, **streams):
        start = "import sys; from smdp_experiments.cli import app, main; "
        return subprocess.run([sys.executable, "-c", start + code, "--version"], **streams)

    with open("/dev/full", "w") as full:
        assert run("sys.exit(main())", stdout=full, stderr=full).returncode == 1
    done = run("app._run = lambda _: 1 / 0; main()", capture_output=True, text=True)
    (line,) = done.stderr.splitlines()
    assert (done.returncode, line[:35]) == (1, "error: unexpected ZeroDivisionError")
