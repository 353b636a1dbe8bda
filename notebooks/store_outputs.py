"""Runs each notebook and stores small outputs in it, for those who read it on the web."""

import base64
import io
import os
import re
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import nbformat
from nbclient import NotebookClient
from PIL import Image

# The others would draw the data's own pictures, which are not ours to store.
MAY_READ_DATA = ("research.ipynb",)
MOST_SIDE = 640  # pixels
COLOURS = 96


def smaller(png: str) -> str:
    picture = Image.open(io.BytesIO(base64.b64decode(png))).convert("RGB")
    picture.thumbnail((MOST_SIDE, MOST_SIDE), Image.Resampling.LANCZOS)
    # This method keeps rare colours, such as those of a plot's lines.
    picture = picture.quantize(COLOURS, Image.Quantize.MAXCOVERAGE, kmeans=8)
    picture.save(encoded := io.BytesIO(), "PNG", optimize=True)
    return base64.b64encode(encoded.getvalue()).decode()


def store_outputs(path: Path) -> None:
    notebook = nbformat.read(path, as_version=4)
    metadata = dict(notebook.metadata)
    with TemporaryDirectory() as scratch:
        environment = os.environ | {"TMPDIR": scratch}
        data = environment.pop("LRTORCH_DATA", None)
        if data and path.name in MAY_READ_DATA:
            environment["LRTORCH_DATA"] = os.path.abspath(data)
        client = NotebookClient(notebook, record_timing=False, coalesce_streams=True)
        client.execute(cwd=scratch, env=environment)

    for output in (each for cell in notebook.cells for each in cell.get("outputs", [])):
        if output.get("name") == "stderr":
            sys.exit(f"{path.name} gave a warning, so it is not stored:\n{output.text}")
        if "text" in output:
            output.text = re.sub(rf"{re.escape(scratch)}/\w+/", "", output.text)
        if "image/png" in output.get("data", {}):
            output.data["image/png"] = smaller(output.data["image/png"])
    notebook.metadata = metadata
    nbformat.write(notebook, path)
    print(f"{path.name}: {path.stat().st_size // 1000} kB")


if __name__ == "__main__":
    for path in map(Path, sys.argv[1:]):
        store_outputs(path)
