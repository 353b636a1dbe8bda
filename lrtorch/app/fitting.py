"""Self-training from the command line."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from tqdm import tqdm

from lrtorch.app.console import say
from lrtorch.app.pipeline import Loaded, as_tensor
from lrtorch.app.storage import write_atomically
from lrtorch.errors import InputError
from lrtorch.saliency import Head


def check_head_path(path: Path, may_reuse: bool) -> None:
    if os.path.lexists(path):
        if not may_reuse:
            raise InputError(f"fit '{path}' exists; use it with head=, or add overwrite=true")
        Head.load(path)  # only a head is ever replaced
    elif not next(parent for parent in path.parents if parent.exists()).is_dir():
        raise InputError(f"fit '{path}' lies under a file, not a folder")


def fit_head(model: Any, batches: Iterable[list[Loaded]], path: Path) -> None:
    """Files that cannot be read are left out here, and reported by the run that follows."""
    shown = tqdm(batches, "pseudo-labels", unit="batch", disable=None, leave=False)
    readable = ([as_tensor(x.image) for x in batch if not x.record.error] for batch in shown)
    head = Head.fit(model.pseudo_labels(images) for images in readable if images)
    path.parent.mkdir(parents=True, exist_ok=True)
    write_atomically(path, head.to_bytes(), path.parent)
    say(f"Fitted a head, and saved it as {path}")
