"""MkDocs hooks. They add the pages that lie outside docs/, and typeset the equations."""

import html
import importlib
import re
from pathlib import Path
from typing import Any

from latex2mathml.converter import convert
from mkdocs.structure.files import File

ROOT = Path(__file__).parents[2]
_PACKAGES = "saliency infrared segmentation foreground training nn io solvers penalties"
_OUTSIDE = {
    "index.md": "README.md",
    "contributing.md": "CONTRIBUTING.md",
    "changes.md": "CHANGELOG.md",
}
_PROMISE = (
    "These names stay in later releases. So do those of their methods and attributes that the "
    "manual names, or that an earlier release had."
)
_EQUATION = re.compile(r'<div class="arithmatex">\\\[(.*?)\\\]</div>', re.DOTALL)


def _reference() -> str:
    """Every public name, for mkdocstrings to fill in from its docstring."""
    lines = ["# API reference", _PROMISE]
    for package in ("lrtorch", *(f"lrtorch.{name}" for name in _PACKAGES.split())):
        names = [f"{package}.{name}" for name in importlib.import_module(package).__all__]
        if package == "lrtorch":
            names.append("lrtorch.estimator.pca.RobustPCA")
        lines.append(f"## {package}")
        lines += [f"::: {name}\n    options:\n      heading_level: 3" for name in names]
    return "\n\n".join(lines)


def on_files(files: Any, config: Any) -> Any:
    for name, source in _OUTSIDE.items():
        text = (ROOT / source).read_text("utf-8").replace("](docs/", "](")
        for page, file in _OUTSIDE.items():
            text = text.replace(f"]({file}", f"]({page}")
        files.append(File.generated(config, name, content=text))
    files.append(File.generated(config, "api.md", content=_reference()))
    for path in ROOT.glob("notebooks/*.ipynb"):
        files.append(File.generated(config, f"notebooks/{path.name}", abs_src_path=str(path)))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    return markdown.replace("../notebooks/", "notebooks/")


def on_page_content(content: str, **_: Any) -> str:
    """As MathML, which browsers draw themselves, so the site needs no network."""
    return _EQUATION.sub(lambda x: convert(html.unescape(x[1]), display="block"), content)
