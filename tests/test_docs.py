"""The manual's examples and the notebooks run as written."""

import doctest
import importlib
import re
import shlex
import shutil
import sys

import nbformat
import pytest
import torch
from nbclient import NotebookClient
from samples import ROOT

import lrtorch
from lrtorch.app.tasks.foreground import ForegroundTask
from tests.app.test_configs import write as write_text
from tests.io.test_video import PHOTOS, write

PAGES = [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/**/*.md"))]
WITH_EXAMPLES = sorted(x for x in ROOT.glob("lrtorch/**/*.py") if ">>>" in x.read_text("utf-8"))


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text("utf-8"), re.DOTALL)


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_python_examples_print_what_their_comments_say(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    code = "\n".join(blocks(page, "python"))

    def checked_print(*values):
        line = code.splitlines()[sys._getframe(1).f_lineno - 1]
        assert " ".join(map(str, values)) == line.partition("  # ")[2], line

    torch.manual_seed(0)
    exec(code, {"__name__": "__main__", "print": checked_print})


@pytest.mark.parametrize("path", WITH_EXAMPLES, ids=lambda p: f"{p.parent.name}/{p.name}")
def test_the_examples_in_docstrings_give_what_they_show(path):
    name = ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
    torch.manual_seed(0)
    module = importlib.import_module(name)
    failed, tried = doctest.testmod(module, extraglobs={"torch": torch, "lrtorch": lrtorch})
    assert tried > failed == 0


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "sh")], ids=lambda p: p.name)
def test_commands_run(page, cli, photos, tiny_dino, monkeypatch):
    # Other tests show that a whole fit learns.
    monkeypatch.setattr(ForegroundTask, "schedule", ForegroundTask.schedule._replace(steps=10))
    shutil.copytree("in", "photos")
    shutil.copytree("in", "frames")
    shutil.copytree("truth", "masks")
    shutil.copytree("in", "highway/input")
    shutil.copytree("truth", "highway/groundtruth")
    write("street.mp4", PHOTOS * 3)
    lines = "".join(blocks(page, "sh")).splitlines()
    for words in (shlex.split(line, comments=True) for line in lines if line.startswith("lrtorch")):
        weights = [f"model.features.weights={tiny_dino}"] if "dino" in " ".join(words) else []
        status, printed = cli(*words[1:], *weights)
        assert status == 0, printed


def test_the_readme_has_a_command_for_each_paper(cli):
    commands = re.findall(r"\| `lrtorch (.*?)` \|", (ROOT / "README.md").read_text("utf-8"))
    assert len(commands) == 5
    for command in commands:
        words = [*command.split(), "--cfg", "job"]
        status, as_printed = cli(*words)
        assert status == 0, as_printed
        assert as_printed != cli(*(word for word in words if word != "paper=true"))[1]


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http|#)([^)#]+)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_every_model_is_described():
    text = (ROOT / "docs/models.md").read_text("utf-8")
    assert [name for name in lrtorch.list_models() if f"`{name}`" not in text] == []


def test_the_manuals_experiments_are_read(cli):
    page = ROOT / "docs/sweeps.md"
    for text, jobs in zip(blocks(page, "yaml"), (9, 5), strict=True):
        write_text("mine/experiment/mine.yaml", text)
        status, printed = cli("--config-dir", "mine", "+experiment=mine", "--cfg", "job")
        assert (status, printed.count("\nmodel:")) == (0, jobs), printed


def pictures_of(notebook):
    """How many each cell has."""
    outputs = (cell.get("outputs", []) for cell in notebook.cells)
    return [sum("image/png" in output.get("data", {}) for output in own) for own in outputs]


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda p: p.name)
def test_a_notebook_runs_and_draws(path, tmp_path):
    notebook = nbformat.read(path, as_version=4)
    stored = pictures_of(notebook)
    NotebookClient(notebook, timeout=300).execute(cwd=tmp_path)
    assert any(stored)
    assert pictures_of(notebook) == stored, "run make notebooks"
    assert path.stat().st_size < 250_000
