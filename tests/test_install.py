"""The package as users get it, run from outside the checkout."""

import os
import shutil
import subprocess
import sys

from samples import ROOT, rows

# One process imports torch once.
EACH_IN_TURN = """
import sys
from lrtorch.app.cli import main
sys.exit(any(main([f"model={model}", f"output={model}"]) for model in sys.argv[1:]))
"""


def test_the_installed_wheel_runs_each_task(tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    for folder in ("lrtorch", "conf"):
        shutil.copytree(ROOT / folder, source / folder)
    for file in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / file, source)
    pip = [sys.executable, "-m", "pip", "--quiet"]
    subprocess.run([*pip, "wheel", "--no-deps", "-w", tmp_path, source], check=True)
    (wheel,) = tmp_path.glob("lrtorch-*.whl")
    subprocess.run([*pip, "install", "--no-deps", "--target", site, wheel], check=True)
    shutil.rmtree(source)
    outside = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(site)}, "check": True}
    where = "import lrtorch.conf as c; print(c.__file__)"
    found = subprocess.run([sys.executable, "-c", where], capture_output=True, text=True, **outside)
    assert found.stdout.startswith(str(site))
    models = "salient_objects", "small_targets", "pfe_ucm", "foreground"
    subprocess.run([sys.executable, "-c", EACH_IN_TURN, *models], **outside)
    for model in models:
        assert {row["status"] for row in rows(tmp_path / model / "results.csv")} == {"ok"}
    subprocess.run([site / "bin/lrtorch", "check=true", "model=bfmn", "device=cpu"], **outside)
