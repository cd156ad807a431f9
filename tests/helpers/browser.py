"""Run a page in Chromium."""

import html
import json
import os
import re
import shutil
import subprocess

import pytest


def drive(page, driver):
    """Append the script `driver`, and return the JSON that it leaves in <pre id=seen>."""
    browser = shutil.which("chromium") or shutil.which("chromium-browser")
    if browser is None and not os.environ.get("CI"):
        pytest.skip("needs chromium")
    page.write_text(page.read_text("utf-8").replace("</body>", driver + "</body>"), "utf-8")
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking"
    flags += " disable-component-update disable-sync dump-dom" + " no-sandbox" * (os.geteuid() == 0)
    command = [browser, *(f"--{flag}" for flag in flags.split())]
    command += [f"--user-data-dir={page.parent / 'profile'}", page.as_uri()]
    document = subprocess.run(command, capture_output=True, text=True, timeout=120).stdout
    return json.loads(html.unescape(re.search('"seen">(.*)</pre>', document)[1]))
