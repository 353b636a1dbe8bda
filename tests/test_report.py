import json
import os
import re
import shutil
import subprocess
from pathlib import Path

import pytest
from PIL import Image
from samples import rows

from lrtorch.app.report import run_page

HOSTILE = '=1+1 <img src=x onerror=alert(1)> & "it\'s"'
PROBE = """<script>onload = () => document.body.textContent = JSON.stringify({
  names: [...document.querySelectorAll("h3")].map(h => h.textContent),
  widths: [...document.images].map(i => i.naturalWidth),
  videos: [...document.querySelectorAll("video")].map(v => v.videoWidth),
  charts: document.querySelectorAll("svg polyline").length,
  requests: performance.getEntriesByType("resource").length,
  overflows: document.documentElement.scrollWidth > innerWidth,
}).replace(/[<>&]/g, c => "\\\\u00" + c.charCodeAt(0).toString(16))</script>"""


def in_chromium(page, folder):
    browser = shutil.which("chromium") or shutil.which("chromium-browser")
    if browser is None:
        pytest.skip("chromium is not on PATH")
    # The page's own policy forbids scripts, the probe too.
    text = re.sub(r"<meta http-equiv[^>]*>", "", page.read_text("utf-8"))
    (folder / "probed.html").write_text(text + PROBE, "utf-8")
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-sync --dump-dom"
    flags += " --disable-background-networking --disable-component-update"
    flags += " --no-sandbox" if hasattr(os, "geteuid") and os.geteuid() == 0 else ""
    command = [browser, *flags.split(), f"--user-data-dir={folder}/profile"]
    shown = subprocess.run(
        [*command, (folder / "probed.html").as_uri()], capture_output=True, text=True, timeout=120
    )
    return json.loads(re.search(r"<body>(.*)</body>", shown.stdout, re.DOTALL)[1])


def test_the_report_stands_alone_with_the_worst_case_first(cli, photos, tmp_path):
    Path("in/p3.png").rename(f"in/{HOSTILE}.png")
    Image.new("L", (128, 96), 255).save(f"truth/{HOSTILE}.png")
    cli("input=in", "truth=truth", "output=out")
    assert rows("out/results.csv")[0]["name"] == "'" + HOSTILE
    seen = in_chromium(tmp_path / "out/report.html", tmp_path)
    assert seen["names"][0] == HOSTILE
    assert seen["widths"] == [270] * 20
    assert (seen["charts"], seen["requests"], seen["overflows"]) == (4, 0, False)


def test_the_gallery_is_bounded(cli, photos, monkeypatch):
    monkeypatch.setattr(run_page, "_CASES", 2)
    cli("input=in", "output=out")
    assert Path("out/report.html").read_text("utf-8").count("<article>") == 2


def test_the_browser_decodes_the_clip(cli, tmp_path):
    assert cli("model=foreground", "output=out")[0] == 0
    assert in_chromium(tmp_path / "out/report.html", tmp_path / "out")["videos"] == [320]
